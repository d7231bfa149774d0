"""Counts of the patients in a partial likelihood's risk sets, for the rules alone."""
