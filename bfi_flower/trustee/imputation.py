"""The trustee's part in the second round of [impute], whose request nobody reviews.

The judge has held the rules against the incomplete patients. Here the trustee checks that the
request is near its own fits of the first round. Of the m gradients it opens only their mean and
their covariance, which is all that Rubin's rules need.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bfi_flower.disclosure.history import Kept, KeptSum, kept_of
from bfi_flower.disclosure.noise import Noise
from bfi_flower.errors import FitError
from bfi_flower.inference.closed_form import closed_form
from bfi_flower.inference.rubin import Scatter
from bfi_flower.methods.exact_linear.within import linear_sums, parabolas
from bfi_flower.methods.imputed.release import (
    MEAN_GRADIENT,
    MOVEMENTS,
    SCATTER_OF_GRADIENTS,
    effective_patients_needed,
    gradients_at,
    unit_of,
)
from bfi_flower.methods.polynomial.chart import Chart
from bfi_flower.methods.polynomial.release import PARABOLA
from bfi_flower.methods.polynomial.start import choose_starts, parabola_hessian
from bfi_flower.methods.polynomial.trustee_fit import fit_mixed_linear
from bfi_flower.models.linalg import Array
from bfi_flower.payload.fields import Numbers
from bfi_flower.study.anchor import anchor_at
from bfi_flower.study.exact_fits import is_mixed_linear
from bfi_flower.study.imputation_models import imputation_models
from bfi_flower.study.rounds import RoundStudy
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP
from bfi_flower.trustee.judge import SumJudge

# How far a point may lie from the trustee's fit, in squared standard errors: for each term, and
# for each event. The latter allows for the trustee's start, which is rough where sites are small.
_FOR_TERM, _FOR_EVENT = 10.0, 0.25


def check_imputation(
    part: str, judges: Sequence[SumJudge], noise: Noise, before: Sequence[KeptSum]
) -> None:
    """Raise FitError unless this model's sums are the first round's and its incomplete patients'.

    Its anchor must also be near the first round's fit, and with the main model so must the
    parameters of each imputation model. A site keeps the m draws near to those.
    """
    manifest = judges[0].manifest
    top, study = manifest.study, manifest.models[part]
    assert isinstance(top, RoundStudy) and isinstance(study, RoundStudy)
    kept = kept_of(before, part)
    if not kept or sum(x.complete_rows(part) for x in judges) != sum(x["n"][0] for _, x in kept):
        raise FitError("These are not the patients of the first round.", code="other_rows")
    if study.model.family.steepness:  # a linear model weighs its rows alike at any anchor
        anchors = [anchor_at(study, site, study.first_estimate)[~study.own] for site, _ in kept]
        _check_near(study, kept, anchors, noise)
    for name in imputation_models(top.approved) if part == TOP else ():
        model, point = top.approved.further[name], np.array(top.round.draws[name][0])
        kept = kept_of(before, name)
        _check_near(model, kept, [point[~model.own]] * len(kept), noise)


def _check_near(study: Study, kept: Kept, points: Sequence[Array], noise: Noise) -> None:
    distance = _squared_distance(study, kept, points) if kept else np.inf
    events = sum(numbers["informative"][0] for _, numbers in kept)
    allowed = len(study.terms) * (_FOR_TERM + 4 * noise.size**2 / max(events, 1))
    if not distance <= allowed + _FOR_EVENT * study.model.family.steepness * events:
        raise FitError("The request lies far from the trustee's own fit.", code="far_draws")


def _squared_distance(study: Study, kept: Kept, points: Sequence[Array]) -> float:
    """In standard errors, from the fit that the trustee has of the first round."""
    sums = [(site, {name: np.array(x) for name, x in numbers.items()}) for site, numbers in kept]
    Lambda = study.shared_prior
    fits = zip(points, _own_fit(study, sums), strict=True)
    return float(sum((x - theta) @ (H + Lambda) @ (x - theta) for x, (theta, H) in fits))


def _own_fit(study: Study, sums: Sequence[tuple[str, Numbers]]) -> list[tuple[Array, Array]]:
    """For each sum, the trustee's estimate and the sum's Hessian."""
    layout = study.layout(site for site, _ in sums).without_own()
    Lambda, numbers = study.shared_prior, [x for _, x in sums]
    if PARABOLA not in numbers[0]:
        if "products" in numbers[0]:
            M = parabolas(linear_sums(numbers), with_variance=True)
        else:
            M = np.array([each["quadratic"] for each in numbers])
        return list(
            zip(closed_form(layout, M, Lambda).theta[layout.index], M[:, :-1, :-1], strict=True)
        )
    summed = [each[PARABOLA] for each in numbers]
    if is_mixed_linear(study):
        exact = fit_mixed_linear(study, layout, summed)
        return [
            (exact.estimate[index], exact.hessian[np.ix_(index, index)]) for index in layout.index
        ]
    found, chart = [], Chart.of(study)
    for start, parabola in zip(choose_starts(study, layout, Lambda, summed), summed, strict=True):
        phi, H = start.weights @ start.points, parabola_hessian(study, start, parabola)
        slope = np.where(chart.logged, phi, chart.scale)
        found.append((chart.theta(phi), H * np.outer(slope, slope)))
    return found


def opened_gradients(
    study: Study, sums: Sequence[tuple[str, Numbers]], noises: Sequence[Noise]
) -> list[Numbers]:
    """For each sum, what the coordinator gets of its m gradients at the trustee's own estimate.

    Each gets the study's noise. Where only a few patients move between the imputations, the scatter
    would show them, so the noise is then that of as many as would hide them.
    """
    gradients, needed = [], effective_patients_needed(study)
    for (_, numbers), (theta, H), noise in zip(sums, _own_fit(study, sums), noises, strict=True):
        found, (total, squares) = gradients_at(study, numbers, theta), numbers[MOVEMENTS]
        if found.any():
            shift = noise.in_gradient(H)
            if not total**2 > needed * squares:
                noise = replace(noise.times(1.0), size=max(noise.size, np.sqrt(needed)))
            found += unit_of(study, theta) * (
                shift + np.array([noise.in_gradient(H) for _ in found])
            )
        gradients.append(found)
    return [{MEAN_GRADIENT: x.mean, SCATTER_OF_GRADIENTS: x.root} for x in Scatter.of(gradients)]
