"""[impute]: the request for the second round, and the result of both rounds with its warnings."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from bfi_flower.coordinator.absence import absences
from bfi_flower.coordinator.inbox import Inbox
from bfi_flower.coordinator.plan import with_models
from bfi_flower.disclosure.noise import Noise
from bfi_flower.errors import BFIError, FitError
from bfi_flower.inference.rubin import drawn_parameters
from bfi_flower.methods.imputed.tables import FILLED, FROZEN, HELD_BACK, NOT_FILLED
from bfi_flower.models.linalg import Array, inverse
from bfi_flower.payload.blocks import PLAN, Sum
from bfi_flower.payload.fields import FIT
from bfi_flower.result import record_of
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.imputation import CompleteCases
from bfi_flower.results.record import Record
from bfi_flower.study.imputation_models import FLAT, imputation_models, left_out_of_imputation
from bfi_flower.study.rounds import Anchor, Round, sd_name
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP
from bfi_flower.text import counted, listing

_DIGITS = 3  # of a number in the request, beyond those that the data determine
_TOO_FEW = ("too_few_rows", "too_many_parameters", "many_numbers")
_ADVICE = (
    "Imputation starts from the patients who have every column. If they are too few, drop the "
    "column with the most gaps, or some terms, or add sites."
)
_MOST_PRIOR = 0.005  # of a linear imputation model's curvature
_MANY_EVENTS = 0.25  # as a share of the patients
_NOT_CONFIRMED = (
    "`confirm` had no effect, since the imputation is the study's only follow-up. To see how near "
    "one round comes to the pooled fit, run the study without [impute]."
)
_NO_FOLLOW_UP = (
    "A follow-up study takes only the complete rows, so it cannot correct an imputed result. To "
    "see how near one round comes here, run the study with confirm in the place of [impute]."
)


def with_advice(study: Study, error: BFIError) -> BFIError:
    """Add to an error of the first round that it rests on the complete rows alone."""
    if study.impute and error.code in _TOO_FEW and _ADVICE not in str(error):
        error.args = (f"{error}\n  There are too few complete rows. {_ADVICE}",)
    return error


class Imputing:
    """Raises FitError unless each imputation model has a result."""

    def __init__(self, first: Inbox, method: str | None, seed: int | None) -> None:
        """Without a `seed` the draws follow from the digest, so that the request repeats."""
        self.study, self._method, self._seed = first.study, method, seed
        self._names = imputation_models(self.study)
        # The request must not turn on the method that one `combine` is asked for.
        self._own = record_of(first.conclude())
        self._first = record_of(first.conclude(method)) if method else self._own
        self._sites = first.opened or set(first.roster.sites) - first.missing.keys()
        self._pooled: Record | None = None
        self._obstacle = self._too_few_gaps()
        for name in self._names:
            if why := self._own.withheld.get(name):
                raise FitError(
                    f"There are too few complete rows to impute from ({self._own.n:,}), or a rule "
                    f"stands in the way: the {name} has no result. {why} {_ADVICE}"
                )

    def _too_few_gaps(self) -> str | None:
        """A round that the trustee is sure to refuse would only stay in the sites' ledgers."""
        plan, least = self._own.plan, self.study.trustee.rules.min_rows
        if self.study.has_trustee and plan and 0 < (plan.incomplete or 0) < least:
            return (
                f"Fewer than {least} patients have a gap, and the difference of two results would "
                "show them. So few can hardly bias the result. Remove [impute]."
            )
        return None

    def request(self, number: int) -> Round | None:
        if self._obstacle:
            return None
        assert self.study.impute
        seed = self.study.digest if self._seed is None else str(self._seed)
        # Its stream is the same in every release of NumPy, so stored payloads keep their request.
        chance = Noise(1.0, 1.0, 1.0, seed.encode())
        draws, records = {}, {TOP: self._own, **self._own.models}
        for name in self._names:
            draws[name] = _draws(records.pop(name), chance, self.study.impute.m).tolist()
        anchors = {name: _anchor(each) for name, each in records.items()}
        return Round(of=self.study.digest, number=number, anchors=anchors, draws=draws)

    def sites(self) -> Collection[str]:
        """All that answered, also those that had no complete row."""
        return self._sites

    def take(self, inbox: Inbox) -> None:
        assert self.study.impute
        second, first = record_of(inbox.conclude(self._method)), self._first
        sums = inbox.sums()
        sent = [each.share.get((PLAN, FILLED)) for each in sums if (TOP, FIT) in each.share]
        gaps = {}
        if all(sent):
            counts = np.sum([each["by column"] for each in sent if each], axis=0)
            gaps = dict(zip(self.study.impute.columns, map(round, counts), strict=True))
        models = {
            name: _beside(each, first.models[name], {})
            for name, each in second.models.items()
            if name in first.models
        }
        withheld = {k: first.withheld.get(k, why) for k, why in second.withheld.items()}
        absent = {site: why for site, why in first.left_out.items() if site not in self._sites}
        models = {k: replace(x, left_out=absent | x.left_out) for k, x in models.items()}
        main = with_models(_beside(second, first, gaps), second, models, withheld)
        cautions = [
            *main.cautions,
            *absences(self.study, absent),
            *about_imputation(self._own, second, sums),
        ]
        self._pooled = replace(main, left_out=absent | main.left_out, cautions=cautions)

    def record(self, obstacle: str | None) -> Record:
        """`obstacle` says why the second round gave nothing, if it did not."""
        if self._pooled:
            return self._pooled
        first = self._first
        models = {k: x for k, x in first.models.items() if k not in self._names}
        text = (
            "Nothing is imputed, so this is the result of the complete cases, which the gaps may "
            f"bias, and it has no tables of [describe]. {self._obstacle or obstacle}"
        )
        record = with_models(first, first, models, dict(first.withheld))
        rank = Rank.DOUBTFUL if self._obstacle else Rank.FAR_OFF
        return replace(record, cautions=[Caution(rank, text), *record.cautions])


def _beside(second: Record, first: Record, gaps: Mapping[str, int]) -> Record:
    """One model's pooled result, as that of the approved study and with its complete cases."""
    assert second.imputation
    names, before = second.posterior.layout.names, first.posterior
    place = {name: j for j, name in enumerate(before.layout.names)}
    chosen = [place.get(name, -1) for name in names]
    estimate, sd = (np.append(x, np.nan)[chosen] for x in (before.theta, before.sd))
    imputation = replace(
        second.imputation, complete=CompleteCases(first.n, estimate, sd), gaps=gaps
    )
    return replace(second, study=first.study, digest=first.digest, imputation=imputation)


def _draws(record: Record, chance: Noise, m: int) -> Array:
    """An imputation model's estimate, and then m draws from its posterior.

    Where each site has an intercept of its own, they hold one that suits the average patient.
    """
    posterior, model = record.posterior, record.study.model
    theta = _rounded(posterior.theta[posterior.layout.border], posterior.cov)
    drawn = drawn_parameters(theta, posterior.cov, chance.normals(m, len(theta)))
    drawn = _rounded(np.vstack([theta, drawn]), posterior.cov)
    if not record.study.own.any():
        return drawn
    assert record.moments
    means, p = record.moments[0], len(model.design.names)
    outcome = means[-1] if model.measured else ((record.event_count or 0) + 0.5) / (record.n + 1)
    intercepts = model.family.link(np.array(outcome))[0] - drawn[:, : p - 1] @ means[1:p]
    sd = np.sqrt(model.family.dispersion(theta))
    return np.column_stack([_rounded(intercepts[:, None], np.atleast_2d(sd**2)), drawn])


def _anchor(record: Record) -> Anchor:
    """The complete-case estimate. A group without a complete row gets that of another group."""
    posterior, layout = record.posterior, record.posterior.layout
    theta = _rounded(posterior.theta[layout.border], posterior.cov).tolist()
    anchor = {layout.terms[layout.term_of[i]]: x for i, x in zip(layout.border, theta, strict=True)}
    anchor |= {layout.names[i]: x for i, x in zip(layout.border, theta, strict=True)}
    if random := record.uncertainty.random:
        sds = zip(random.terms, random.sd, strict=True)
        anchor |= {sd_name(term): float(f"{sd:.{_DIGITS}g}") for term, sd in sds}
    return anchor


def _rounded(theta: Array, cov: Array) -> Array:
    """So that every machine makes the same request of the same payloads."""
    sd = np.diag(inverse(cov)) ** -0.5  # with the others held fixed, as each is rounded alone
    places = _DIGITS - np.floor(np.log10(sd)).astype(int)
    return np.asarray(np.vectorize(lambda x, k: round(float(x), int(k)))(theta, places))


def about_imputation(first: Record, second: Record, sums: Sequence[Sum]) -> Iterator[Caution]:
    """From the results of the two rounds, and what is open of the second."""
    if first.study.confirm:
        yield Caution(Rank.DOUBTFUL, _NOT_CONFIRMED)
    yield from _about_sites(sums)
    yield from _about_imputation_models(first)
    yield from _about_terms(first.study)
    yield from _about_hazards(second)
    if any(each.step and each.step.in_doubt for each in (second, *second.models.values())):
        yield Caution(Rank.NOTE, _NO_FOLLOW_UP)


def _about_sites(sums: Sequence[Sum]) -> Iterator[Caution]:
    flagged: dict[str, list[str]] = {HELD_BACK: [], FROZEN: []}
    for each in sums:
        for flag, sites in flagged.items():
            if count := round(each.share.get((PLAN, NOT_FILLED), {flag: [0]})[flag][0]):
                is_named = len(each.sites) == 1
                sites.append(each.sites[0] if is_named else counted(count, "site"))
    if sites := flagged[HELD_BACK]:
        text = (
            f"The incomplete patients of {listing(sites, 20)} are left out, since as a group "
            "they fail the site's rules. That can bias the result. With a trustee the rules "
            "apply to those of all sites together."
        )
        yield Caution(Rank.DOUBTFUL, text)
    if sites := flagged[FROZEN]:
        text = (
            f"At {listing(sites, 20)} a column was imputed only once, since its imputations "
            "would differ in too few patients. So the errors are somewhat too small. With a "
            "trustee that rule applies to all sites together."
        )
        yield Caution(Rank.DOUBTFUL, text)


def _about_imputation_models(first: Record) -> Iterator[Caution]:
    for name in imputation_models(first.study):
        fit = first.models[name]
        if FLAT * fit.study.model.family.dispersion(fit.posterior.theta) > _MOST_PRIOR * fit.n:
            text = (
                f"The values of {fit.study.model.outcome} are so large that the prior weakens "
                "their imputation. Give the column a scale near its sd under [columns]."
            )
            yield Caution(Rank.FAR_OFF, text)
        for caution in fit.cautions:
            if caution.rank == Rank.FAR_OFF:
                yield Caution(Rank.DOUBTFUL, f"In the {name}: {caution.text}")


def _about_terms(study: Study) -> Iterator[Caution]:
    if bent := _not_linear(study):
        text = (
            f"The imputation only approximates a bend or an interaction of {listing(bent)}, "
            "which therefore comes out somewhat too weak. Compare the complete cases."
        )
        yield Caution(Rank.NOTE, text)
    further = {name: study.further[name] for name in study.models}
    for name, columns in left_out_of_imputation(study, further).items():
        text = (
            f"The imputation does not use {listing(columns)}, which only the model {name!r} "
            "has. In that model it is adjusted less fully for the imputed columns."
        )
        yield Caution(Rank.NOTE, text)


def _about_hazards(record: Record) -> Iterator[Caution]:
    """The imputation models suit a hazard well only while events are few."""
    if record.study.model.times and record.events > _MANY_EVENTS * record.n:
        text = (
            "Many patients have the event, and the imputation only approximates a model of "
            f"hazards. So the effect of {listing(record.study.filled)} can come out up to about "
            "a tenth too weak."
        )
        yield Caution(Rank.NOTE, text)


def _not_linear(study: Study) -> list[str]:
    """The imputed columns that a model has in a spline, a power or an interaction."""
    formulas = (x.model.formula for x in (study, *map(study.further.__getitem__, study.models)))
    factors = (
        factor
        for formula in formulas
        for term in formula.terms
        for factor in term
        if len(term) > 1 or factor.kind in ("rcs", "power")
    )
    return list(dict.fromkeys(x.column for x in factors if x.column in study.filled))
