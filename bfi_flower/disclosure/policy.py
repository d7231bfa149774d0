"""A site's disclosure rules (docs/privacy.md)."""

from dataclasses import dataclass

from bfi_flower.errors import PrivacyError
from bfi_flower.models.linalg import Array
from bfi_flower.payload.catalogue import exposed_counts
from bfi_flower.payload.cells import pair_cells
from bfi_flower.study.design import Values
from bfi_flower.study.rules import Policy
from bfi_flower.study.study import Study


@dataclass(frozen=True)
class Verdict:
    """`finding` holds counts, so it stays at the site."""

    rule: str
    passed: bool
    finding: str
    code: str


def judge(policy: Policy, study: Study, values: Values, X: Array) -> list[Verdict]:
    n, d = len(X), len(study.terms)
    rule = f"min_rows = {policy.min_rows}"
    verdicts = [Verdict(rule, n >= policy.min_rows, f"{n:,} complete rows", "too_few_rows")]
    if policy.min_cell > 1:
        tables = dict(exposed_counts(study, values, X))
        if policy.pairs:
            tables.update(pair_cells(study.model, values))
        cells = [(int(c[c > 0].min()), what) for what, c in tables.items() if c.any()]
        small = [f"{what}: {count}" for count, what in cells if count < policy.min_cell]
        finding = f"the smallest count is {min(cells)[0]:,}" if cells else "nothing is counted"
        rule = f"min_cell = {policy.min_cell}" + (", for pairs too" if policy.pairs else "")
        if small:
            finding = f"too small a count in {'; '.join(small)}"
        verdicts.append(Verdict(rule, not small, finding, "small_cell"))
    if (most := policy.max_parameters_per_row) is not None:
        rule, finding = f"max_parameters_per_row = {most:g}", f"{d} parameters for {n:,} rows"
        verdicts.append(Verdict(rule, d <= most * n + 1e-9, finding, "too_many_parameters"))
    return verdicts


def enforce(verdicts: list[Verdict]) -> None:
    if failed := [verdict for verdict in verdicts if not verdict.passed]:
        faults = "; ".join(f"{verdict.rule} ({verdict.finding})" for verdict in failed)
        raise PrivacyError(
            f"The site's policy refuses this release: {faults}. Ask the coordinator for a smaller "
            "model or merged levels, or change [policy] in the site file.",
            code=failed[0].code,
        )
