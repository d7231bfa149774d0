"""The result of format 2: the minimum of the highest polynomial that the trustee opened."""

import numpy as np

from bfi_flower.errors import FitError
from bfi_flower.formats.first_protocol.fit import PolynomialFit, fit_polynomials
from bfi_flower.formats.first_protocol.vectors import DEGREES, degrees_sent, from_parabola, raised
from bfi_flower.inference.posterior import Posterior
from bfi_flower.methods.estimate import Estimate
from bfi_flower.methods.evidence import Evidence
from bfi_flower.methods.polynomial.estimate import beyond_grid
from bfi_flower.methods.polynomial.trustee_fit import random_effects
from bfi_flower.models.linalg import Array
from bfi_flower.payload.reasons import why_shut
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.record import CLOSED_FORMS, Ladder
from bfi_flower.study.exact_fits import is_mixed_linear
from bfi_flower.study.study import Study

_CONFIRM = "A follow-up study (`bfi-flower follow-up`) measures the distance, and corrects it."
_MERGE = "Merge rare levels, or drop a term"
_SHUT = {
    "small_pair": f"a pair of levels has too few patients (min_cell). {_MERGE}",
    "small_triple": f"a triple of levels has too few patients (min_cell). {_MERGE}",
    "undeclared_levels": "a number has only two values. Declare them as levels under [columns]",
    "many_numbers": "it has too many numbers for its patients. Drop terms, or add sites",
}


def estimate(study: Study, evidence: Evidence) -> Estimate:
    closed = evidence.closed_form()
    found = _climb(study, evidence, closed)
    if evidence.has_local_fits:
        found.recorded["closed_form"] = closed.theta
    return found


def _climb(study: Study, evidence: Evidence, closed: Posterior) -> Estimate:
    """The highest degree that was opened and has a minimum, or else the closed forms."""
    rungs = [
        {k: each[name] for name, k in DEGREES.items() if name in each} for each in evidence.sums
    ]
    highest = max(max(each, default=CLOSED_FORMS) for each in rungs)
    if highest == CLOSED_FORMS:
        return _lowest(study, closed, _why(study, evidence, 3))
    try:
        sums = _filled(study, evidence, closed, rungs, highest)
        fit = fit_polynomials(study, evidence.layout, evidence.Lambda, sums, closed.theta)
    except FitError as error:
        if study.random.any():
            raise
        return _lowest(study, closed, str(error)[0].lower() + str(error)[1:-1])

    why = fit.fell_back or (_why(study, evidence, 4) if fit.degree < 4 else None)
    exact = is_mixed_linear(study)
    gap = fit.step.gap if np.isfinite(fit.step.gap) and not exact else None
    ladder = Ladder(fit.degree, gap, None if exact else why)
    found = Estimate(fit.posterior, closed, recorded={"ladder": ladder})
    if fit.random:
        found.random = random_effects(
            study, fit.posterior, fit.random, len(evidence.sites), evidence.n
        )
    found.cautions = _cautions(fit, why) + _lower_sums(evidence, rungs, fit.degree)
    return found


def _filled(
    study: Study, evidence: Evidence, closed: Posterior, rungs: list[dict[int, Array]], highest: int
) -> dict[int, list[Array]]:
    """For each degree, a vector from each sum: its own, or else that of the degree below."""
    at = closed.theta[evidence.layout.index]
    cubics = [
        each[3] if 3 in each else from_parabola(study, M, theta)
        for each, M, theta in zip(rungs, evidence.quadratics, at, strict=True)
    ]
    if highest == 3:
        return {3: cubics}
    pairs = zip(rungs, cubics, strict=True)
    return {3: cubics, 4: [each[4] if 4 in each else raised(study, cubic) for each, cubic in pairs]}


def _why(study: Study, evidence: Evidence, degree: int) -> str:
    if degree not in degrees_sent(study):
        return f"the model has too many terms for degree {degree}"
    return f"the trustee kept degree {degree} shut, as {_why_shut(evidence, degree)}"


def _lowest(study: Study, closed: Posterior, why: str) -> Estimate:
    basis = (
        "weighs all sites alike, whatever their variances"
        if study.is_exact
        else "is that of the closed forms"
    )
    text = f"The fit could not be refined, and {basis}: {why}."
    ladder = Ladder(CLOSED_FORMS, None, why)
    return Estimate(closed, closed, [Caution(Rank.FAR_OFF, text)], {"ladder": ladder})


def _cautions(fit: PolynomialFit, why: str | None) -> list[Caution]:
    if fit.random and fit.random.beyond_grid:
        return [beyond_grid(fit.random.sd)]
    if not fit.doubtful:
        return []
    cause = f"degree {fit.degree - 1} has no minimum to check it by"
    if np.isfinite(fit.step.gap):
        cause = (
            f"degrees {fit.degree - 1} and {fit.degree} differ by up to {fit.step.gap:.1f} "
            f"standard errors, and in those by up to {fit.step.sd_change:.0%}"
        )
    text = f"The result may lie over half a standard error from the pooled fit: {cause}. {_CONFIRM}"
    return [Caution(Rank.DOUBTFUL, f"{text} No higher degree is used: {why}." if why else text)]


def _lower_sums(evidence: Evidence, rungs: list[dict[int, Array]], degree: int) -> list[Caution]:
    """The gap between the degrees is blind to a sum that stands in both with the same numbers."""
    pairs = zip(evidence.sums, rungs, strict=True)
    lower = [(int(each["n"][0]), max(rung, default=CLOSED_FORMS)) for each, rung in pairs]
    patients = sum(n for n, rung in lower if rung < degree)
    if not patients:
        return []
    lowest = min(rung for _, rung in lower)
    text = (
        f"A late batch or a group, with {patients:,} of the {evidence.n:,} patients, enters by "
        f"{'the closed forms' if lowest == CLOSED_FORMS else 'degree 3'} only, as "
        f"{_why_shut(evidence, lowest + 1)}. {_CONFIRM}"
    )
    return [Caution(Rank.DOUBTFUL if lowest == CLOSED_FORMS else Rank.NOTE, text)]


def _why_shut(evidence: Evidence, degree: int) -> str:
    code = evidence.shut.get(f"degree {degree}", "")
    return _SHUT.get(code) or why_shut(code)
