"""The warnings about who is not in a result: one line for each cause."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from bfi_flower.errors import REASONS
from bfi_flower.models.linalg import Array
from bfi_flower.results.caution import Caution, Rank
from bfi_flower.study.advice import TRUSTEE, with_a_trustee
from bfi_flower.study.merging import merging_advice
from bfi_flower.study.study import Study
from bfi_flower.text import MOST_NAMED, counted, listing, some_sites

# The reasons that a disclosure rule gives. Each ends in the rule's name, in brackets.
_RULES = {
    text: text[text.rindex("(") + 1 : -1]
    for text in REASONS.values()
    if text.startswith("refused") and text.endswith(")")
}


@dataclass(frozen=True)
class Loss:
    """What only a simulation knows about the sites that are left out."""

    analysed: int
    patients: Mapping[str, int]  # at each site that is left out
    columns: Mapping[str, Sequence[str]]  # at each site, those that broke a rule
    levels: Mapping[str, Array] = field(default_factory=dict)  # the patients at each, at all sites


def by_reason(left_out: Mapping[str, str]) -> dict[str, list[str]]:
    sites: dict[str, list[str]] = {}
    for site, reason in left_out.items():
        sites.setdefault(reason, []).append(site)
    return sites


def absences(study: Study, left_out: Mapping[str, str], loss: Loss | None = None) -> list[Caution]:
    """One warning for all refusals under disclosure rules, and one for each other reason."""
    refused = {site: _RULES[why] for site, why in left_out.items() if why in _RULES}
    texts = [_refusals(study, refused, loss)] if refused else []
    for reason, names in by_reason(left_out).items():
        if reason in _RULES:
            continue
        who = listing(names) if len(names) <= MOST_NAMED else counted(len(names), "site")
        lost = sum(loss.patients.get(site, 0) for site in names) if loss else 0
        cost = f", with {counted(lost, 'patient')}" if lost else ""
        texts.append(f"Left out {who} ({reason}){cost}.")
    return [Caution(Rank.LEFT_OUT, text) for text in texts]


def added_nothing(answered: int, senders: int | None) -> list[Caution]:
    """Under a trustee a small site sends an empty share where it has nobody, or where it fails."""
    if senders is None or senders >= answered:
        return []
    text = (
        f"{answered - senders:,} of the {answered:,} sites that answered added nothing. Such a "
        "site has no eligible patient with complete data, or it has only a few and could not use "
        "them. Its steward was told which, and the coordinator is not."
    )
    return [Caution(Rank.LEFT_OUT, text)]


def hidden_failures(causes: Mapping[str, Mapping[str, Exception]]) -> list[Caution]:
    """What only a simulation knows: by site and set of patients, why it added nothing."""
    sites: dict[tuple[str, str], dict[str, Exception]] = {}
    for site, hidden in causes.items():
        for name, error in hidden.items():
            sites.setdefault((name, getattr(error, "code", "internal")), {})[site] = error
    texts = [
        f"Nothing was added to {name or 'the sum'} by {some_sites(list(errors))}, for a cause "
        f"that a real run hides from the coordinator. At {next(iter(errors))}: "
        f"{next(iter(errors.values()))}"
        for (name, _), errors in sites.items()
    ]
    return [Caution(Rank.LEFT_OUT, text) for text in texts]


def turned_away(rejections: Sequence[str]) -> list[Caution]:
    """Each rejection reads "Turned away the payload ...: cause". Many of one cause are counted."""
    by_cause: dict[str, list[str]] = {}
    for rejection in rejections:
        by_cause.setdefault(rejection.partition(": ")[2], []).append(rejection)
    texts = []
    for cause, alike in by_cause.items():
        few = len(alike) <= MOST_NAMED
        texts += alike if few else [f"Turned away {len(alike):,} payloads, each because {cause}"]
    return [Caution(Rank.DOUBTFUL, text) for text in texts]


def _refusals(study: Study, rule_of: Mapping[str, str], loss: Loss | None) -> str:
    sites = list(rule_of)
    rules = ", ".join(f"{rule}: {n:,}" for rule, n in Counter(rule_of.values()).most_common())
    text = f"Left out {some_sites(sites)}, where disclosure rules refused ({rules})"
    if loss:
        lost = sum(loss.patients[site] for site in sites)
        total = loss.analysed + sum(loss.patients.values())
        text += f", which costs {lost:,} of {total:,} patients ({lost / total:.0%})"
    sentences = [
        f"{text}.",
        "That can bias the result: small sites, and those with few events or rare levels, are "
        "not missing at random.",
    ]
    sentences[-1] += with_a_trustee(study, f"To count every patient, set {TRUSTEE}.")
    if loss:
        sentences += _costliest_column(study, loss)
    return " ".join(sentences)


def _costliest_column(study: Study, loss: Loss) -> list[str]:
    patients = Counter[str]()
    for site, columns in loss.columns.items():
        patients.update(dict.fromkeys(columns, loss.patients[site]))
    if not patients:
        return []
    name, lost = patients.most_common(1)[0]
    text = f"The column that costs most is {name}, at sites with {counted(lost, 'patient')}"
    if name not in study.model.formula.covariates:
        return [f"{text}."]
    can_merge = len(study.model.columns[name].levels or ()) > 2
    text += f": {'merging its rare levels' if can_merge else 'dropping it'} may keep more."
    if can_merge and name in loss.levels:
        return [text, merging_advice(study, name, loss.levels[name])]
    return [text]
