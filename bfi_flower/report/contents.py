"""The page's sections in the order of a paper, each with its figures."""

from collections.abc import Iterator, Sequence

from matplotlib.figure import Figure

from bfi_flower.report import (
    curve_figures,
    described,
    effect_curves,
    figures,
    flow,
    flow_figure,
    follow_up,
    follow_up_figures,
    imputation,
    models,
    site_figures,
    subgroup_figure,
    subgroups,
    variation,
)
from bfi_flower.report.accuracy import comparison_lines, comparison_table
from bfi_flower.report.forest import forests
from bfi_flower.report.labels import further_models, named_models, study_label, trait, with_unit
from bfi_flower.report.section import Grid, Row, Section, sentences
from bfi_flower.report.table import coefficients, formatted, further_tables, labelled
from bfi_flower.results.curves import typical_curves
from bfi_flower.results.record import Record
from bfi_flower.study.study import Study

_Drawn = tuple[Section | None, Sequence[Figure]]


def contents(record: Record, sites: bool) -> list[tuple[Section, Sequence[Figure]]]:
    """Without `sites`, nothing in them is of a single site."""
    with figures.styled():
        drawn = [
            *_patients(record),
            *_estimates(record),
            *((section, []) for section in imputation.sections(record)),
            *_subgroups(record),
            *effect_curves.drawn(record),
            *_survival_curves(record, sites),
            *_variation(record, sites),
            *((section, []) for section in _extras(record, sites)),
        ]
    return [(section, made) for section, made in drawn if section]


def appendix(record: Record) -> list[Section]:
    """The tables that have a row for each site."""
    shared = len(coefficients(record, sites=False))
    sections = [follow_up.by_site(record)]
    if len(own := coefficients(record)[shared:]):
        sections.append(Section("Per-site terms", [models.coefficient_grid(record, own)]))
    return [section for section in sections if section]


def _patients(record: Record) -> Iterator[_Drawn]:
    if boxes := flow.flow_boxes(record):
        grid, diagram = flow_figure.as_grid(boxes), flow_figure.diagram(boxes)
        note = flow.flow_note(record)
        yield Section("Flow of patients", [grid], note=note, is_drawn=True), [diagram]
    drawn = curve_figures.drawn(record)
    for section in described.sections(record):
        yield section, drawn.get(section.key, [])


def _estimates(record: Record) -> list[_Drawn]:
    drawn = follow_up_figures.drawn(record)
    findings = [
        (section, [drawn[section.key]] if section.key in drawn else [])
        for section in follow_up.sections(record)
    ]
    if record.study.treatment:  # the effect is what the study is for
        return [*findings, *_models(record)]
    return [*_models(record), *findings]


def _models(record: Record) -> Iterator[_Drawn]:
    if further_models(record):
        yield models.side_by_side(record), []
        yield models.comparisons(record), []
        yield (Section("Forest plot") if (plots := forests(record)) else None), plots
        yield models.in_full(record), []
    else:
        yield models.in_full(record), forests(record)
        yield models.side_by_side(record), []  # says why the others have no result


def _subgroups(record: Record) -> Iterator[_Drawn]:
    section = subgroups.section(record)
    yield section, [subgroup_figure.forest(record)] if section and section.grids else []


def _survival_curves(record: Record, sites: bool) -> Iterator[_Drawn]:
    for name, each in named_models(record).items():
        if not (curves := typical_curves(each, record, sites)):
            continue
        model = each.study.model
        traits = [trait(model, column, x) for column, x in curves.patient.items()]
        lines = {
            trait(model, curves.split, k) if curves.split else key or "A typical patient": line
            for k, (key, line) in enumerate(curves.lines.items())
        }
        legend = sentences(
            f"With 95% intervals, for {'; '.join(traits) or 'any patient'}.",
            each.uncertainty.random and "The site is an average one.",
            "No site sent event times, so the axis may run past the end of follow-up.",
        )
        title = "Fitted survival of a typical patient" + (
            f", in {name}" if further_models(record) else ""
        )
        figure = curve_figures.fitted(lines, with_unit(each.study, model.times[-1]))
        yield Section(title, legend=legend), [figure]


def _variation(record: Record, sites: bool) -> Iterator[_Drawn]:
    for name, each in [(None, record), *further_models(record).items()]:
        yield variation.random_effects(each, name), site_figures.caterpillars(each) if sites else []
    yield variation.heterogeneity(record), []
    if sites and record.local and len(record.included) > 1:
        most = site_figures.MOST_PANELS
        legend = sentences(
            "Blue is a site's own estimate with its 95% interval, and red the combined estimate.",
            "A site has no estimate if it lacks the patients for one, as at an absent level.",
            "Very vague estimates run off the axis.",
            len(record.study.terms) > most and f"The first {most} terms are shown.",
        )
        title = "Each site against the combined estimate"
        yield Section(title, legend=legend), site_figures.panels(record)


def _extras(record: Record, sites: bool) -> Iterator[Section | None]:
    yield from further_tables(record)
    if record.comparison:
        shared = coefficients(record, sites=False).index
        table = labelled(record, comparison_table(record).loc[shared])
        grid = formatted(table if sites else table.drop(columns="largest_site"))
        yield Section("Beside the pooled fit", [grid], note=sentences(*comparison_lines(record)))
    yield _definitions(record.study)
    yield flow.left_out(record)


def _definitions(study: Study) -> Section | None:
    """They keep the names and codes of the sites' exports, and so are no part of Methods."""
    rows = [
        Row([study_label(study, name), f"{name} is {study.derive[name].words()}"])
        for name in study.settings().get("derive", ())  # without those that [impute] adds
    ]
    return Section("Derived columns", [Grid(["Column", "Definition"], rows)]) if rows else None
