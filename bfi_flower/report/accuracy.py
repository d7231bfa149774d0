"""What a result says about its own errors, and about its distance from the pooled fit."""

import re

import pandas as pd

from bfi_flower.report.section import sentences, split
from bfi_flower.results import estimates
from bfi_flower.results.caution import Rank
from bfi_flower.results.record import CLOSED_FORMS, Record
from bfi_flower.text import counted

_IN_MODELS = re.compile(r"^In ('[^:]*): ")
_ERRORS = {"model": "model-based", "robust": "robust (sandwich)", "cluster": "clustered by site"}


def errors_name(record: Record) -> str:
    """A weighted effect has no errors but the sandwich."""
    errors = record.study.errors
    return _ERRORS["robust" if record.study.treatment and errors == "model" else errors]


def errors_line(record: Record) -> str:
    """Empty where the errors are simply the model's."""
    said, uncertainty = [], record.uncertainty
    if errors_name(record) != _ERRORS["model"]:
        said.append(f"Standard errors are {errors_name(record)}.")
    if uncertainty.dispersion is not None:
        said.append(f"The dispersion is {uncertainty.dispersion:.2f}; a Poisson model assumes 1.")
    if uncertainty.df is not None:
        said.append("Intervals and p-values use Student's t.")
    return " ".join(said)


def fit_notes(record: Record) -> list[str]:
    """Return the lines that stand under a table of coefficients. Any of them may be empty."""
    return [errors_line(record), _degree_line(record), _closed_form_line(record)]


def _degree_line(record: Record) -> str:
    """What a refined result in trustee mode rests on."""
    if (step := record.step) and step.degree == CLOSED_FORMS:
        return "The sites' polynomial was of no use, so this is only the trustee's start."
    if step and step.degree:
        return (
            f"The fit rests on polynomials of degree {step.degree}, and lies up to "
            f"{step.length:.2f} standard errors from the trustee's start."
        )
    if step and not record.study.random.any():
        return "The fit was made from the pooled counts, with no approximation."
    if not (ladder := record.ladder):
        return ""
    text = f"The fit rests on polynomials of degree {ladder.degree}"
    if ladder.degree == CLOSED_FORMS:
        text = "The fit rests on the closed forms (degree 2)"
    elif ladder.gap is not None:
        text += f", and lies up to {ladder.gap:.2f} standard errors from degree {ladder.degree - 1}"
    return f"{text}. No higher degree is used: {ladder.why}." if ladder.why else f"{text}."


def _closed_form_line(record: Record) -> str:
    if record.ladder and record.ladder.degree == CLOSED_FORMS:
        return ""
    if (distance := estimates.closed_form_distance(record)) is not None:
        return f"The closed forms lie up to {distance:.2f} standard errors from this fit."
    if record.exact_gap:
        return (
            f"These closed forms lie up to {record.exact_gap.distance:.2f} standard errors from "
            'the exact fit, which method = "refined" gives.'
        )
    return ""


def merged_warnings(record: Record) -> list[str]:
    """Warnings that share their remedy stand together, so that it is said once.

    Advice on a further model that only repeats the same advice with its own figures is cut short.
    """
    advice = {each.text for each in record.cautions if each.rank is Rank.MODEL}
    by_remedy: dict[tuple[str, str], list[str]] = {}
    for text in record.warnings:
        finding, *remedy = split(text)
        findings = by_remedy.setdefault((sentences(*remedy), "" if remedy else text), [])
        models = _IN_MODELS.match(finding)
        if models and text in advice and _gist(finding) in map(_gist, findings):
            finding = f"Likewise in {models[1]}."
        findings.append(finding)
    return [sentences(*findings, remedy) for (remedy, _), findings in by_remedy.items()]


def _gist(finding: str) -> str:
    return re.sub(r"\b[0-9][-0-9.,e]*", "", _IN_MODELS.sub("", finding))


def comparison_table(record: Record) -> pd.DataFrame:
    table = estimates.comparison(record)
    hidden = ["pooled_included", "pooled_included_sd"]
    if not record.refused:
        hidden.append("distance_included")
    return table.drop(columns=hidden, errors="ignore")


def comparison_lines(record: Record) -> list[str]:
    """The whole distance, and then what the method and the refusals each cost."""
    table = estimates.comparison(record)
    largest = f"Largest distance: {table['distance'].max():.2f} pooled standard errors"
    if record.pooled_n is None:  # an older result file
        return [f"{largest}, from the fit on the sites that took part."]
    everyone = record.n + (record.refused or 0)
    whose = f"all {counted(everyone, 'patient')}"
    if record.pooled_n < everyone:
        whose = f"the {record.pooled_n:,} of {whose} whose sites can fit a variance of their own"
    lines = [f"{largest}, from the fit on {whose}."]
    if record.refused:
        refusals = (table["pooled_included"] - table["pooled"]).abs() / table["pooled_sd"]
        lines += [
            f"The method costs {table['distance_included'].max():.2f}, from the fit on the "
            f"{record.n:,} at the sites that took part.",
            f"Leaving sites out costs {refusals.max():.2f}, between those two fits.",
        ]
    return lines
