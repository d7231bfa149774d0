"""The effect of `by` in each level of each subgroup, and the tests of interaction."""

import numpy as np
import pandas as pd

from bfi_flower.errors import PrivacyError, StudyError
from bfi_flower.models.linalg import Array
from bfi_flower.results.nested import why_withheld
from bfi_flower.results.record import Record
from bfi_flower.results.wald import contrasts, wald_test
from bfi_flower.study.design import Part, Product
from bfi_flower.study.formula import Factor


def subgroups(record: Record, alpha: float = 0.05) -> pd.DataFrame:
    """Rows (column, level), for the subgroups whose model has a result."""
    names, by = record.study.subgroup_models, record.study.describe.by
    if not (names and by):
        raise StudyError("The study has no subgroups. List their columns under [describe].")
    tables = {
        column: _by_level(record.models[name], by, column, alpha)
        for name, column in names.items()
        if name in record.models
    }
    if not tables:
        raise PrivacyError(f"No subgroup has a result: {why_withheld(record, next(iter(names)))}")
    return pd.concat(tables, names=["column", "level"])


def overall(record: Record, alpha: float = 0.05) -> pd.DataFrame:
    """The main model's own effect of `by`, with a row for each arm but the first."""
    by = Factor(record.study.describe.by or "")
    arms = record.study.model.design.levels(by)
    R = np.array([_weights(record, (Part(by, k),)) for k in range(1, len(arms))])
    return contrasts(record, arms[1:], R, alpha)


def _by_level(record: Record, by: str, column: str, alpha: float) -> pd.DataFrame:
    """In the first level the effect is that of `by`. Each other level adds its interaction."""
    design, arm, group = record.study.model.design, Factor(by), Factor(column)
    arms, levels = design.levels(arm), design.levels(group)
    cells = [(j, k) for j in range(len(levels)) for k in range(1, len(arms))]
    main = np.array([_weights(record, (Part(arm, k),)) for _, k in cells])
    added = np.array([_weights(record, (Part(arm, k), Part(group, j))) for j, k in cells])
    table = contrasts(record, [levels[j] for j, _ in cells], main + added, alpha)
    sent = np.array(record.subgroup_sizes or np.full(len(levels), np.nan))
    sizes = sent[[j for j, _ in cells]]
    # A level that nobody has would show the prior, and lend the test degrees of freedom.
    table.loc[sizes == 0] = np.nan
    by_level = (main + added)[sizes != 0].reshape(-1, len(arms) - 1, main.shape[1])
    differences = (by_level[1:] - by_level[0]).reshape(-1, main.shape[1])
    p = wald_test(record, differences, 0.0).pvalue if len(differences) else np.nan
    return table[["estimate", "sd", "lower", "upper"]].assign(
        n=sizes, p_interaction=p, group=[arms[k] for _, k in cells]
    )


def _weights(record: Record, parts: Product) -> Array:
    """The row of a contrast that picks this column of the design, or zeros if there is none."""
    design, names = record.study.model.design, record.posterior.layout.names
    found = [design.name(each) for each in design.products if set(each) == set(parts)]
    return np.isin(names, found).astype(float)
