"""What a stored result becomes where today's release corrects it. None of this uses the package."""

import copy

import numpy as np
from scipy import stats


def with_lm_errors(stored, coefficients):
    """A stored linear fit, moved from RSS / n and z to RSS / (n - p) and Student's t.

    This is exact under a flat prior. The stored studies' weak prior adds about one part in 10^5.
    """
    result, df = copy.deepcopy(stored), stored["n"] - coefficients
    factor = stored["n"] / df
    for term in result["terms"]:
        term["estimate"] += np.log(factor) * (term["name"] == "log_sigma2")
        term["sd"] *= np.sqrt(factor)
        half, t = stats.t.ppf(0.975, df) * term["sd"], term["estimate"] / term["sd"]
        term.update(lower=term["estimate"] - half, upper=term["estimate"] + half)
        term.update(z=t, p=2 * stats.t.sf(abs(t), df), df=df)
    result["covariance"]["cov"] = (factor * np.array(stored["covariance"]["cov"])).tolist()
    return result


def linear_fit_from(stored, precision):
    """The restricted-likelihood fit, from the sufficient statistics behind a stored linear MAP.

    It allows for the prior exactly, and returns each term's estimate and standard error.
    """
    theta, n = np.array([term["estimate"] for term in stored["terms"]]), stored["n"]
    prior = precision * np.eye(len(theta))
    H = (np.linalg.inv(stored["covariance"]["cov"]) - prior) * np.exp(theta[-1])
    XtX, Xtr, rss, centre, t = H[:-1, :-1], H[:-1, -1], 2 * H[-1, -1], theta[:-1], theta[-1]
    for _ in range(50):
        cov = np.linalg.inv(XtX / np.exp(t) + prior[:-1, :-1])
        shift = cov @ (Xtr / np.exp(t) - precision * centre)
        left = rss - 2 * shift @ Xtr + shift @ XtX @ shift
        t = np.log(left / (n - np.trace(cov @ XtX) / np.exp(t) + 2 * precision * t))
    cross = (Xtr - XtX @ shift)[:, None]
    curvature = np.block([[XtX, cross], [cross.T, left / 2]]) / np.exp(t) + prior
    return np.column_stack([[*(centre + shift), t], np.sqrt(np.diag(np.linalg.inv(curvature)))])
