"""The pooled linear model, exactly, from sums of squares and products."""
