"""The result: what it holds, its file, and what can be computed from it."""
