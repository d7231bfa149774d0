"""Follow-up studies: sums at public coefficients, called the anchor (docs/follow-up.md)."""
