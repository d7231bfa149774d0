"""A sealed refined logistic or Poisson fit, from sites' moments (docs/methods/estimation.md)."""
