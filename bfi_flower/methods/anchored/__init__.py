"""Follow-up studies: sums at public coefficients, the anchor (docs/reference/follow-up.md)."""
