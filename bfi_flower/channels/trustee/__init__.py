"""Trustee mode: sums that a trustee verifies, judges and opens (docs/methods/trustee.md)."""
