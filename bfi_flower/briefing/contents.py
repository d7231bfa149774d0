"""What leaves a site, and who learns it, in words for someone who is no statistician.

The words follow from the manifest, which also builds the payload. A field that has no words here
is listed by its own `meaning`, so a new number cannot be left out.
"""

from collections.abc import Callable, Iterator

from bfi_flower.briefing.quoting import Quoter
from bfi_flower.channels.channel import Channel
from bfi_flower.channels.manifest import Manifest
from bfi_flower.channels.pairwise import PairwiseChannel
from bfi_flower.channels.sealed import SealedChannel
from bfi_flower.channels.trustee.send import TrusteeChannel
from bfi_flower.crypto.roster import Roster
from bfi_flower.methods.anchored.release.baseline import BaselineHazard
from bfi_flower.methods.anchored.release.derivatives import Derivatives, LinearDerivatives
from bfi_flower.methods.anchored.release.prediction import Concordance, Means, RiskTable
from bfi_flower.methods.anchored.release.proportional import (
    ProportionalHazardsTest,
    ProportionalOddsTest,
)
from bfi_flower.methods.anchored.release.scores import AnchoredScores
from bfi_flower.methods.anchored.release.spread import Steepness
from bfi_flower.methods.anchored.release.treatment import Arms, Balance, WeightedCox
from bfi_flower.methods.closed_form.release import LocalEstimate, SummedEstimate
from bfi_flower.methods.exact_linear.release import CrossProducts, WithinProducts
from bfi_flower.methods.imputed.release import ImputedGradients
from bfi_flower.methods.imputed.tables import FILLED, NOT_FILLED
from bfi_flower.methods.polynomial.release import MixedProducts, Polynomials
from bfi_flower.methods.robust.release import (
    LinearScoreProducts,
    ScoreProducts,
    SummedScoreProducts,
)
from bfi_flower.methods.site_risks.release import SiteRisks
from bfi_flower.methods.size import EventCount, Size, SubgroupSizes, SummedSize
from bfi_flower.methods.stand_in.release import ColumnMoments, SummedMoments
from bfi_flower.methods.tables.release import ELIGIBILITY, GAPS, SUBGROUP_GAPS
from bfi_flower.payload.blocks import PLAN, Block
from bfi_flower.payload.fields import Field, Statistic
from bfi_flower.recipe import channel_of, manifest_for
from bfi_flower.study.checks import MIN_MASKED_SITES
from bfi_flower.study.plan_tables import Kind, tables_of
from bfi_flower.study.rounds import typical_round
from bfi_flower.study.rules import Policy
from bfi_flower.study.study import Study
from bfi_flower.text import counted

NO_RULES = "nothing"
_SIZE = "numbers of patients and events"
_FIT = "each analysis's result, with totals of its columns, alone and combined"
_AVERAGES = "each column's average and spread"
_PREDICTIONS = "how well the predictions fit"
_BY_TIME = "counts and totals by period"
_BY_TREATMENT = "counts and totals by treatment"
_LEFT_OUT = "how many were left out, and why"
_FOR_THE_RULES = "totals to check the rules"  # a trustee gets the gates and the tally too
_FILLING = "how many gaps were filled, and what that changes"
_TABLES = "the tables' counts and averages"

_OF_STATISTICS: dict[str, tuple[type[Statistic], ...]] = {
    _SIZE: (Size, SummedSize, EventCount, SubgroupSizes),
    _FIT: (
        *(LocalEstimate, SummedEstimate, CrossProducts, WithinProducts, Polynomials, SiteRisks),
        *(ScoreProducts, SummedScoreProducts, Derivatives, AnchoredScores, Steepness),
        *(ProportionalHazardsTest, ProportionalOddsTest),
        *(MixedProducts, LinearScoreProducts, LinearDerivatives),
    ),
    _FILLING: (ImputedGradients,),
    _AVERAGES: (ColumnMoments, SummedMoments),
    _PREDICTIONS: (Means, RiskTable, Concordance),
    _BY_TIME: (BaselineHazard,),
    _BY_TREATMENT: (Arms, WeightedCox, Balance),
}
_OF_BLOCKS = {
    ELIGIBILITY: _LEFT_OUT,
    GAPS: _LEFT_OUT,
    FILLED: _FILLING,
    NOT_FILLED: _FILLING,
    SUBGROUP_GAPS: _LEFT_OUT,
}
_OF_TABLES = {
    Kind.COLUMN: _TABLES,
    Kind.OUTCOME: _TABLES,
    Kind.MEDIAN: "counts by value, for medians",
    Kind.LIFE: _BY_TIME,
    Kind.FLOW: _LEFT_OUT,
}
_WORDS = {kind: words for words, kinds in _OF_STATISTICS.items() for kind in kinds}


def in_plain_words(manifest: Manifest) -> Iterator[tuple[Field, str | None]]:
    """Yield each field that is not only for the rules, with its plain words if it has any."""
    for part, release in manifest.releases.items():
        sent = {field.name for block in manifest.of_part(part) for field in _shown(block)}
        for each in release.statistics:
            fields = (field for field in each.fields(release.study) if field.name in sent)
            yield from ((field, _WORDS.get(type(each))) for field in fields)
    tables = {table.block: _OF_TABLES[table.kind] for table in tables_of(manifest.study)}
    for block in manifest.of_part(PLAN):
        yield from ((field, (_OF_BLOCKS | tables).get(block.name)) for field in _shown(block))


def _shown(block: Block) -> list[Field]:
    """A block's counter says only whether the block is sent."""
    return [x for x in block.fields if x.size and not x.gate and x.name != block.counter]


def kinds_sent(study: Study, quoted: Quoter) -> list[str]:
    """The kinds of number that the study has a site send, once each."""
    found = in_plain_words(manifest_for(study))
    kinds = list(dict.fromkeys(words or quoted(field.meaning) for field, words in found))
    return kinds + [_FOR_THE_RULES] * study.has_trustee


def further_answers(study: Study, quoted: Quoter) -> str:
    """What else an approval lets the coordinator ask for, as part of a sentence, if any."""
    if not study.follow_ups:
        return ""
    first = kinds_sent(study, quoted)
    more = "; ".join(x for x in kinds_sent(typical_round(study), quoted) if x not in first)
    answers = f"up to {counted(study.follow_ups, 'more answer')} on the same patients"
    if study.impute:
        answers = "a second answer, which adds the patients with gaps, filled in at random"
    return f"{answers}, with such numbers{f'; and {more}' if more else ''}"


def rules_in_words(policy: Policy) -> str:
    """The rules that protect most, as a list to follow a colon."""
    rules = [f"at least {policy.min_rows:,} patients"] * (policy.min_rows > 1)
    if policy.min_cell > 1:
        what = "category or pair of them" if policy.pairs else "single category"
        rules.append(f"no {what} under {policy.min_cell:,}")
    rules += ["no patient who stands out"] * bool(policy.leverage_limit)
    return ", ".join(rules) or NO_RULES


def who_learns(roster: Roster, site: str) -> list[str]:
    return _WHO_LEARNS[channel_of(roster.study)](roster, site)


def _sealed(roster: Roster, site: str) -> list[str]:
    return [
        "The coordinator, who runs the study, sees all of this for your hospital alone. Counts of "
        "your patients by category can follow from it. Nobody else can read it."
    ]


def _pairwise(roster: Roster, site: str) -> list[str]:
    group = next(group for group in roster.groups if site in group)
    return [
        f"The coordinator, who runs the study, sees only the total over {len(group):,} hospitals, "
        "and that you took part. Nobody else can read it.",
        "Your own numbers stay hidden only if the other hospitals are real, and do not all work "
        "with the coordinator. Confirm their keys too; --details lists them.",
    ]


def _trustee(roster: Roster, site: str) -> list[str]:
    noise = ", slightly blurred but for the counts" if roster.study.privacy.noise else ""
    return [
        "The coordinator, who runs the study: that you took part, and results over at least "
        f"{MIN_MASKED_SITES} hospitals together{noise}.",
        "The trustee, who unlocks them: your number of patients, all totals over those hospitals, "
        "and whether two studies have nearly the same patients.",
        "Neither sees your other numbers, if they do not work together and the other hospitals "
        "are real, which the trustee must check.",
    ]


_WHO_LEARNS: dict[type[Channel], Callable[[Roster, str], list[str]]] = {
    SealedChannel: _sealed,
    PairwiseChannel: _pairwise,
    TrusteeChannel: _trustee,
}
