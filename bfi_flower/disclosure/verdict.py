"""What a rule says of a release, and the refusal that follows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from bfi_flower.errors import PrivacyError
from bfi_flower.study.rules import Policy
from bfi_flower.study.study import Study

_SMALLER = "a smaller model or merged levels"
_FIXES = {
    "leverage": "a model with fewer terms or knots, and with ordinary scales, offsets and priors",
    "derived": "wider criteria and bands, or plainer arithmetic, under [derive]",
    "anchor": "an anchor that is for the columns as [columns] centres and scales them",
    "little_noise": "a study with more noise under [privacy]",
    "silenced": "centres and scales near the columns' means and sds, and a weaker prior",
}


@dataclass(frozen=True)
class Verdict:
    """`finding` and `columns` tell of the data, so they stay at the site."""

    rule: str
    passed: bool
    finding: str
    code: str
    columns: tuple[str, ...] = ()  # the study's columns at fault
    advice: tuple[str, ...] = ()  # the lines of [derive] that would merge its rare levels


def judge_rows(policy: Policy, n: int) -> Verdict:
    rule = f"min_rows = {policy.min_rows}"
    return Verdict(rule, n >= policy.min_rows, f"{n:,} patients with complete data", "too_few_rows")


def judge_parameters(policy: Policy, d: int, n: int) -> list[Verdict]:
    """No verdict where the rule is off."""
    if (most := policy.max_parameters_per_row) is None:
        return []
    rule, finding = f"max_parameters_per_row = {most:g}", f"{d} parameters for {n:,} patients"
    return [Verdict(rule, d <= most * n + 1e-9, finding, "too_many_parameters")]


def judge_noise(policy: Policy, study: Study) -> list[Verdict]:
    """No verdict where the rule is off, or where the study has no trustee to add noise."""
    if not (policy.min_noise and study.has_trustee):
        return []
    noise, least = study.privacy.noise, policy.min_noise
    finding = f"the study has noise = {noise:g}"
    return [Verdict(f"min_noise = {least:g}", noise >= least, finding, "little_noise")]


def failed(verdicts: Sequence[Verdict]) -> list[Verdict]:
    return [verdict for verdict in verdicts if not verdict.passed]


def advice_lines(verdicts: Iterable[Verdict]) -> str:
    """Return the verdicts' advice, each on a new line, to append to a message."""
    lines = dict.fromkeys(line for verdict in verdicts for line in verdict.advice)
    return "".join(f"\n  {line}" for line in lines)


def enforce(verdicts: Sequence[Verdict]) -> None:
    """Raise a PrivacyError, with the failed ones as its `verdicts`, unless all passed."""
    broken = tuple(failed(verdicts))
    if not broken:
        return
    faults = "; ".join(f"{verdict.rule} ({verdict.finding})" for verdict in broken)
    error = PrivacyError(
        f"The site's policy refuses this release: {faults}. Ask the coordinator for "
        f"{_FIXES.get(broken[0].code, _SMALLER)}, or change [policy] in the site file."
        f"{advice_lines(broken)}",
        code=broken[0].code,
    )
    error.verdicts = broken
    raise error
