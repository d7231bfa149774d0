"""From the sums of a follow-up study to its result (docs/methods/estimation.md)."""
