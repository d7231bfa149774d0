"""Each site's likelihood as a polynomial, whose numbers add up (docs/methods/estimation.md)."""
