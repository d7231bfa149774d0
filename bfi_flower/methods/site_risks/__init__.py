"""A test of whether the sites' risks differ, for a logistic model under a trustee."""
