"""[impute]: multiple imputation in two rounds (docs/reference/follow-up.md).

In the second round a site completes its table m + 1 times (`chains.py`). It answers for the first
of those by the study's own method, and says how each of the m others changes the gradient
(`release.py`). The coordinator so gets each imputation's estimate by one short Newton step from
that fit, and pools them by Rubin's rules (`estimate.py`).
"""
