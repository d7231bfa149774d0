"""What the trustee holds the rules against: counts that add up over sites, and nothing of a fit.

A site masks its tally like its other numbers. The trustee sees the sum, and the coordinator never.
"""
