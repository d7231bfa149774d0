"""The site's step: its own file, its rows, its rules, and the one reply."""
