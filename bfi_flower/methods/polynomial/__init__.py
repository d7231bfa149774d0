"""The polynomial summary: each site's likelihood as numbers that add up (docs/polynomial.md)."""
