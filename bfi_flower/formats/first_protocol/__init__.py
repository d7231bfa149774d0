"""Payloads and openings of trustee mode in format 2, which must still give their stored result.

That protocol opened the summed polynomials themselves, of degree 3 and, where the rules allowed,
of degree 4. The result is the minimum of the highest one. No site or trustee writes these now.
"""
