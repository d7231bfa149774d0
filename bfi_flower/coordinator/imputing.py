"""[impute]: the request for the second round, and the result of the two rounds together."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np

from bfi_flower.coordinator.absence import absences
from bfi_flower.coordinator.imputation_cautions import about_imputation
from bfi_flower.coordinator.inbox import Inbox
from bfi_flower.coordinator.plan import with_models
from bfi_flower.disclosure.noise import Noise
from bfi_flower.errors import BFIError, FitError
from bfi_flower.inference.rubin import drawn_parameters
from bfi_flower.methods.imputed.tables import FILLED
from bfi_flower.models.linalg import Array, inverse
from bfi_flower.payload.blocks import PLAN
from bfi_flower.payload.fields import FIT
from bfi_flower.result import record_of
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.results.imputation import CompleteCases
from bfi_flower.results.record import Record
from bfi_flower.study.imputation_models import imputation_models
from bfi_flower.study.rounds import Anchor, Round, sd_name
from bfi_flower.study.study import Study
from bfi_flower.study.views import TOP

_DIGITS = 3  # of a number in the request, beyond those that the data determine
_TOO_FEW = ("too_few_rows", "too_many_parameters", "many_numbers")
_ADVICE = (
    "Imputation starts from the patients who have every column. If they are too few, drop the "
    "column with the most gaps, or some terms, or add sites."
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
