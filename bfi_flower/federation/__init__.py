"""The site's step and the coordinator's step, whatever carries the bytes."""
