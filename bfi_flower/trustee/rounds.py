"""The trustee's part in follow-ups whose requests nobody reviews (docs/methods/disclosure.md).

A follow-up must be over the patients of the first round, at an anchor near the trustee's own
estimate. Where a pair or a triple of levels is rare, its sums are also blurred a little, so that
the difference of two follow-ups does not show those patients.

In the second round of [impute], the judge has held the rules against the incomplete patients. Here
the trustee checks that the request is near its own fits of the first round. Of the m gradients it
opens only their mean and their covariance, which is all that Rubin's rules need.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from bfi_flower.channels.trustee.messages import FlatNumbers, Request
from bfi_flower.crypto.keys import TrusteeKey
from bfi_flower.crypto.roster import Roster
from bfi_flower.disclosure.approvals import Approvals, admit
from bfi_flower.disclosure.history import History, Kept, KeptSum, kept_of
from bfi_flower.disclosure.journal import Entry
from bfi_flower.disclosure.noise import Noise
from bfi_flower.errors import FitError, PrivacyError
from bfi_flower.inference.closed_form import closed_form
from bfi_flower.inference.layout import Layout
from bfi_flower.inference.posterior import Blocks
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
from bfi_flower.models.linalg import Array, apply
from bfi_flower.payload.blocks import PLAN, Block
from bfi_flower.payload.fields import FIT, Numbers
from bfi_flower.recipe import manifest_for
from bfi_flower.study.anchor import anchor_at, is_exact_from_any_anchor
from bfi_flower.study.exact_fits import is_mixed_linear, pooled_variance
from bfi_flower.study.imputation_models import imputation_models
from bfi_flower.study.rounds import RoundStudy, is_confirming
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP
from bfi_flower.text import counted
from bfi_flower.trustee.judge import SumJudge

_NEAR = 3.0  # standard errors; an anchor this near to the estimate always passes
_SLACK = 0.5
_IN_GRADIENT, _IN_MATRICES = 0.01, 0.007  # the blur, in standard errors and as a share
_ANCHOR, _QUADRATIC = "anchor", "quadratic"
# How far a point may lie from the trustee's fit, in squared standard errors: for each term, and
# for each event. The latter allows for the trustee's start, which is rough where sites are small.
_FOR_TERM, _FOR_EVENT = 10.0, 0.25


def check_round(
    roster: Roster,
    request: bytes,
    key: TrusteeKey,
    approvals: Approvals,
    ledger: Iterable[Entry],
    history: History,
) -> None:
    """Admit a follow-up before anything is unmasked, and give `history` the round before it."""
    study = roster.study
    if not isinstance(study, RoundStudy):
        return
    asked, openings = study.round, dict[str, list[Entry]]()
    for entry in (each for each in ledger if each["kind"] == "opening"):
        kept = {"sums": entry["sums"], "kept": entry.get("kept", [])}
        openings.setdefault(entry["digest"], []).append(kept)
    _, notes = Request.verified(request, roster, key, len(manifest_for(study).verified))
    first = {x for entry in openings.get(asked.of, []) for s in entry["sums"] for x in s.values()}
    if first != {roster.sites[note.site].first.fingerprint for each in notes for note in each}:
        raise PrivacyError(
            f"A follow-up is over just the {counted(len(first), 'site')} whose sum was opened for "
            "the study itself, and this request is not. The coordinator must wait for all of them.",
            code="other_sites",
        )
    earlier = admit(approvals, approvals.require(asked.of), asked)
    last = (x.digest for x in earlier if (x.of, x.number) == (asked.of, asked.number - 1))
    before = [digest for digest in last if digest in openings]
    history.kept = [x for entry in openings[[asked.of, *before][-1]] for x in entry["kept"]]


def to_keep(study: Study, site: str, sums: Numbers, informative: float) -> FlatNumbers:
    """Of one model's sum, what the check of the next request needs besides a parabola."""
    kept = {name: sums[name].tolist() for name in ("n", _QUADRATIC, "products") if name in sums}
    kept["informative"] = [informative]
    if study.anchor:
        kept[_ANCHOR] = anchor_at(study, site)[~study.own].tolist()
    return kept


def check_anchor(
    study: Study,
    part: str,
    now: Sequence[tuple[str, Numbers]],
    before: Sequence[KeptSum],
    noise: float,
) -> None:
    """Raise FitError unless the anchor is about as near to the estimate as the last point was.

    `now` has a site and the sums of each group, and `noise` is in standard errors. The estimate is
    the Newton step that these sums give. The last point is the anchor before, or the trustee's own
    estimate from the first round; so an honest anchor passes also where that was poor.
    """
    kept = _of_same_patients(before, part, sum(x["n"][0] for _, x in now))
    if any(sums["too_steep"].any() for _, sums in now):
        raise _far()
    layout = study.layout(site for site, _ in now).without_own()
    Lambda = study.shared_prior
    anchor = np.empty(len(layout.names))
    anchor[layout.index] = [anchor_at(study, site)[~study.own] for site in layout.sites]
    prior, H = layout.spread(Lambda), np.array([sums["hessian"] for _, sums in now])
    gradients = np.array([sums["gradient"] for _, sums in now]) + apply(prior, anchor[layout.index])
    apart = pooled_variance(study)[~study.own]  # it is no part of a parabola
    judged = ~apart[layout.term_of]
    H[:, apart != apart[:, None]] = 0.0
    try:
        blocks = Blocks(layout, H + prior, 0.0)
    except np.linalg.LinAlgError:
        raise _far() from None
    estimate = blocks.posterior(anchor - blocks.solve(layout.add_up(gradients)))

    def distance(point: Array) -> float:
        return float((np.abs(point - estimate.theta) / estimate.sd)[judged].max(initial=0.0))

    if distance(anchor) > _NEAR + 4 * noise:
        last = _last_point(study, layout, Lambda, kept)
        if last is None or distance(anchor) > distance(last) + _SLACK + 4 * noise:
            raise _far()


def _of_same_patients(before: Sequence[KeptSum], part: str, patients: float) -> Kept:
    kept = kept_of(before, part)
    if not kept or patients != sum(x["n"][0] for _, x in kept):
        raise FitError("These are not the patients of the first round.", code="other_rows")
    return kept


def _far() -> FitError:
    return FitError("The anchor lies far from the trustee's estimate.", code="far_anchor")


def _last_point(study: Study, layout: Layout, Lambda: Array, kept: Kept) -> Array | None:
    then = study.layout(site for site, _ in kept).without_own()
    point = np.empty(len(then.names))

    def of_each(name: str) -> list[Array]:
        return [np.array(numbers[name]) for _, numbers in kept]

    if _ANCHOR in kept[0][1]:
        point[then.index] = of_each(_ANCHOR)
    elif PARABOLA in kept[0][1]:
        starts = choose_starts(study, then, Lambda, of_each(PARABOLA))
        point[then.index] = [Chart.of(study).theta(each.points[0]) for each in starts]
    elif _QUADRATIC in kept[0][1]:
        point = closed_form(then, np.array(of_each(_QUADRATIC)), Lambda).theta
    else:
        return None
    return point[[then.names.index(name) for name in layout.names]]


def is_blurred(judge: SumJudge, block: Block) -> bool:
    """A linear model's own sums tell the same at any anchor, so they need no blur."""
    if not is_confirming(judge.manifest.study) or block.part == PLAN:
        return False
    if block.name == FIT and is_exact_from_any_anchor(judge.manifest.models[block.part]):
        return False
    return judge.has_rare_levels(block.part)


def blur(noise: Noise, terms: int) -> Noise:
    """Further draws, whose size is fixed against the sum and not against one patient."""
    root = _IN_GRADIENT * np.sqrt(terms) / _IN_MATRICES
    return replace(noise.times(1.0), size=_IN_GRADIENT * root, events=root**2, rows=root**2)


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
    kept = _of_same_patients(before, part, sum(x.complete_rows(part) for x in judges))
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
