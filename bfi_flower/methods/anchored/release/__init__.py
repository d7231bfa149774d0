"""What leaves a site in a follow-up study: sums over its rows at public coefficients."""
