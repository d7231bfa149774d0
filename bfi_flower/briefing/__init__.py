"""What a steward or a trustee reads: a study in plain words, and the log of what they did."""
