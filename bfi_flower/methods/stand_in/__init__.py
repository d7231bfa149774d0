"""A refined logistic or Poisson fit in sealed mode, from each site's moments (docs/refined.md)."""
