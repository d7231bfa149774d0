"""Better than a parabola for each site: the ways of `method = "refined"`."""
