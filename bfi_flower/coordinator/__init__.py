"""The coordinator's step: open and verify the payloads, and combine them once."""
