"""`confirm`: the anchors of a study's follow-ups, when to stop, and the result that they give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from bfi_flower.coordinator.plan import with_models
from bfi_flower.inference.posterior import Posterior
from bfi_flower.methods.anchored.estimate.conclusion import is_about_step
from bfi_flower.methods.exact_linear.estimate import FLAT_OWN_PRIOR
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.follow_up_draft import log_posterior_at_anchor
from bfi_flower.results.record import Confirmation, Record
from bfi_flower.study.anchor import is_exact_from_any_anchor, why_no_follow_up
from bfi_flower.study.rounds import Anchor
from bfi_flower.study.views import TOP
from bfi_flower.text import counted

_SMALL_STEP = 0.1  # in standard errors
_SMALL_CHANGE = 0.025  # of a standard error
_BLUR = 0.04  # standard errors, by which a trustee's blur can move a level between two rounds
_CLEARLY = 0.5  # of log-likelihood, which is what a move of one standard error costs
_BY_CHANCE = 0.02  # that noise alone makes a step look too long
_DIGITS = 3  # of an anchor, beyond those that the data determine


@dataclass
class _Model:
    """One model's way from its first result to the confirmed one."""

    first: Record
    best: Record | None = None  # the follow-up whose anchor fitted best
    anchor: Anchor = field(init=False)  # of the next follow-up, or of the last once it has ended
    follow_ups: int = 0
    converged: bool = False
    is_between: bool = False  # whether the anchor lies between two estimates that only blur parts
    obstacle: str | None = None

    def __post_init__(self) -> None:
        self.anchor = _as_anchor(self.first.posterior)
        # A follow-up would bring back the prior that this fit left out, and spoil it.
        is_flat = FLAT_OWN_PRIOR in self.first.cautions
        self.converged = is_flat and is_exact_from_any_anchor(self.first.study)

    @property
    def goes_on(self) -> bool:
        return not (self.converged or self.obstacle)

    def take(self, found: Record, noise_share: float) -> None:
        if (found.n, found.included) != (self.first.n, self.first.included):
            self.obstacle = "It was not of the sites and patients of the first round."
            return
        self.follow_ups += 1
        noise = max(found.study.privacy.noise, noise_share > 0)
        margin = _CLEARLY + 4 * noise  # the noise of a log-likelihood has about that size
        best = self.best
        if best and log_posterior_at_anchor(found) < log_posterior_at_anchor(best) - margin:
            assert best.follow_up
            half, cut = _between(best, found.study.anchor), replace(best.follow_up, cut_short=True)
            self.best, self.is_between = replace(best, posterior=half, follow_up=cut), False
            self.anchor = _as_anchor(half)
            return
        blur = _BLUR if best and found.study.has_trustee else 0.0
        is_near = _has_converged(found, noise_share, blur)
        self.converged = is_near and (self.is_between or _has_converged(found, noise_share, 0.0))
        self.best, self.is_between = found, is_near
        if self.converged:
            return
        assert found.follow_up and found.follow_up.outlook
        self.anchor = _as_anchor(_moved(found.posterior, found.follow_up.outlook.anchor))
        if is_near:  # only blur parts two follow-ups' estimates, so their mean is the best anchor
            self.anchor = _as_anchor(_between(found, self.anchor))

    def record(self, obstacle: str | None) -> Record:
        first, best = self.first, self.best
        confirmation = Confirmation(1 + self.follow_ups, self.converged)
        cautions = [] if self.converged else [self._caution(self.obstacle or obstacle)]
        if best is None:
            return replace(first, confirmation=confirmation, cautions=cautions + first.cautions)
        kept = [each for each in first.cautions if each not in first.provisional]
        new = [x for x in best.cautions if x not in kept and not is_about_step(x)]
        fit = first if keeps_reml_variances(first) else best
        return replace(
            first,
            posterior=fit.posterior,
            uncertainty=replace(first.uncertainty, df=fit.uncertainty.df),
            follow_up=best.follow_up,
            confirmation=confirmation,
            cautions=cautions + kept + new,
            provisional=(),
            step=None,
            ladder=None,
            exact_gap=None,
        )

    def _caution(self, obstacle: str | None) -> Caution:
        cause = f"Follow-up {self.follow_ups + 1} gave no result. {obstacle}"
        if not (self.best and self.best.follow_up):
            text = f"The fit is not confirmed, so this is the first round's result. {cause}"
            return Caution(Rank.DOUBTFUL, text)
        found = self.best.follow_up
        if not obstacle:
            cause = (
                "Look for a level with hardly any events, and merge it; or go on from this result "
                "with `bfi-flower follow-up`."
            )
        text = (
            f"The fit has not converged after {counted(self.follow_ups, 'follow-up')}: the last "
            f"step was {found.fit['distance']:.2f} standard errors long, so the estimates and "
            f"their errors may still lie off the pooled fit. {cause}"
        )
        is_far = found.cut_short or found.fit["distance"] > 1
        return Caution(Rank.FAR_OFF if is_far else Rank.DOUBTFUL, text)


class Confirming:
    """All models of a study share its follow-ups, and each leaves once it has converged."""

    def __init__(self, first: Record) -> None:
        self._first = first
        records = {TOP: first, **first.models}
        self._models = {k: _Model(x) for k, x in records.items() if not why_no_follow_up(x.study)}

    def anchors(self) -> dict[str, Anchor]:
        """For the next follow-up; empty if none is needed. Each follow-up has the main model."""
        going = {name: each.anchor for name, each in self._models.items() if each.goes_on}
        return {TOP: self._models[TOP].anchor} | going if going else {}

    def sites(self) -> set[str]:
        return {site for name in self.anchors() for site in self._models[name].first.included}

    def take(self, found: Record, noise_shares: Mapping[str, float]) -> None:
        records = {TOP: found, **found.models}
        for name, model in self._models.items():
            if model.goes_on and name in records:
                model.take(records[name], noise_shares.get(name, 0.0))
            elif model.goes_on:
                model.obstacle = found.withheld[name]

    def record(self, obstacle: str | None) -> Record:
        """`obstacle` says why the next follow-up gave nothing, if one was due."""
        first = self._first
        models = {
            name: self._models[name].record(obstacle) if name in self._models else each
            for name, each in first.models.items()
        }
        main = with_models(self._models[TOP].record(obstacle), first, models, first.withheld)
        notes = [
            Caution(Rank.NOTE, f"The model {name!r} is of the first round, as {why}.")
            for name, each in first.models.items()
            if (why := why_no_follow_up(each.study))
        ]
        return replace(main, cautions=main.cautions + notes)


def keeps_reml_variances(record: Record) -> bool:
    """Whether the fit has each site's variance by REML, which a follow-up cannot improve on."""
    study = record.study
    is_exact = record.method == "refined" and not (study.hides_sites or study.is_follow_up)
    return bool(is_exact and study.errors == "model" and study.model.measured and study.own[-1])


def _has_converged(found: Record, noise_share: float, blur: float) -> bool:
    """Whether the step is short, and leaves the standard errors as they are at the anchor."""
    follow_up = found.follow_up
    assert follow_up and follow_up.outlook
    if is_exact_from_any_anchor(found.study):
        return True
    # The anchor and the step each have their own noise.
    chance = -ndtri(_BY_CHANCE / 2 / len(found.posterior.layout.border)) * np.sqrt(2 * noise_share)
    if follow_up.cut_short or follow_up.fit["distance"] >= max(_SMALL_STEP, chance):
        return False
    by_noise = max(chance, blur) * np.array(follow_up.outlook.per_error)
    return bool((follow_up.outlook.error_change < np.maximum(_SMALL_CHANGE, by_noise)).all())


def _as_anchor(posterior: Posterior) -> Anchor:
    """The estimate, rounded so that every machine makes the same request of the same payloads."""
    layout = posterior.layout
    # Each term's sd with the others held fixed, since rounding moves one term at a time.
    sd = np.sqrt(np.diag(posterior.cov))
    sd /= np.sqrt(np.abs(np.diag(np.linalg.pinv(posterior.cov / np.outer(sd, sd)))))
    decimals = _DIGITS - np.floor(np.log10(sd)).astype(int)
    return {
        layout.names[i]: round(float(posterior.theta[i]), int(places))
        for i, places in zip(layout.border, decimals, strict=True)
    }


def _between(found: Record, other: Anchor) -> Posterior:
    """A follow-up's posterior, moved to halfway between its anchor and another."""
    layout = found.posterior.layout
    names = [layout.names[i] for i in layout.border]
    return _moved(found.posterior, [(found.study.anchor[x] + other[x]) / 2 for x in names])


def _moved(posterior: Posterior, to: Sequence[float]) -> Posterior:
    """The posterior with other estimates of the parameters that are not per site."""
    theta = posterior.theta.copy()
    theta[posterior.layout.border] = to
    return replace(posterior, theta=theta)
