"""The former names, until their last user is gone."""

from bfi_flower.families.likelihoods.least_squares import R_BFI_FACTOR, fit_r_bfi, without_variance
from bfi_flower.families.likelihoods.least_squares import LeastSquares as Gaussian

__all__ = ["R_BFI_FACTOR", "Gaussian", "fit_r_bfi", "without_variance"]
