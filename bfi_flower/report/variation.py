"""How the sites differ: random effects, and the tests of heterogeneity."""

import numpy as np

from bfi_flower.families.cox import Cox
from bfi_flower.report.labels import term_label
from bfi_flower.report.numbers import decimals, interval, p_value, span
from bfi_flower.report.section import Grid, Row, Section, sentences
from bfi_flower.report.table import formatted
from bfi_flower.results import by_site
from bfi_flower.results.record import Record
from bfi_flower.results.units import to_recorded


def shows_as_ratio(record: Record, term: str) -> bool:
    model = record.study.model
    j = model.terms.index(term)
    return bool(model.ratio) and j < len(model.design.names) and j not in model.design.constant


def random_effects(record: Record, name: str | None = None) -> Section | None:
    """`name` is that of a further model."""
    if not record.uncertainty.random:
        return None
    model, rows = record.study.model, []
    for term, found in by_site.random_effects(record).iterrows():
        offset, factor = to_recorded(model, term)
        with np.errstate(over="ignore"):
            sd = interval(*(factor * found[["sd", "lower", "upper"]]))
            low, high = offset + factor * found[["prediction_lower", "prediction_upper"]]
            at_new_site = span(low, high, decimals((high - low) / 5))
            if shows_as_ratio(record, term):
                at_new_site += f" ({model.ratio} {span(np.exp(low), np.exp(high))})"
        rows.append(Row([term_label(model, term), sd, p_value(found["p"]), at_new_site]))
    grid = Grid(["", "SD between sites (95% CI)", "p", "At a new site (95%)"], rows)
    legend = sentences(
        "On the scale of the coefficients. p tests an SD of zero.",
        not record.uncertainty.random.sites and "Only sums were opened, so no site's effect shows.",
    )
    title = "Random site effects" + (f" in {name}" if name else "")
    return Section(title, [grid], legend)


def heterogeneity(record: Record) -> Section | None:
    """Only where several sites sent fits of their own."""
    if not record.local or len(record.included) < 2:
        return None
    model, table = record.study.model, by_site.heterogeneity(record)
    if not len(table):
        return None
    method = "Cochran's Q over the sites' own estimates"
    if record.uncertainty.tests and model.measured:
        method = "Q allows for the uncertainty in each site's error variance"
    elif record.uncertainty.tests:
        method = "Q is the score test on the sites' refined likelihoods"
    legend = sentences(
        method + ("; for a per-group term, within its groups." if record.study.groupings else "."),
        not (record.uncertainty.tests or isinstance(model.family, Cox))
        and "A warning about the baseline can rest on a sharper test, with the slopes held equal.",
        record.uncertainty.inflation is not None and "It allows for the robust errors.",
    )
    grid = formatted(table.rename(index=lambda term: term_label(model, term)))
    return Section("Heterogeneity", [grid], legend)
