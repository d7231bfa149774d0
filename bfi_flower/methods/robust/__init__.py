"""Robust standard errors, from products of the scores of each site's patients."""
