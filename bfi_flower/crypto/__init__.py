"""Keys, the envelope and the masks."""
