"""Commands that use a saved result: report, predict and follow-up."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from bfi_flower.cli.options import (
    DecimalMark,
    Encoding,
    FurtherModel,
    ResultFile,
    Sheet,
    SiteColumn,
    parse_times,
)
from bfi_flower.cli.output import protect, say
from bfi_flower.errors import StudyError
from bfi_flower.files import write_atomic

_HEADER = "# A follow-up study: sites evaluate the model at [anchor]. Each must approve it anew.\n"
_APPARENT = "# apparent = true: the anchor came from these patients. If not, set it to false.\n"


def report(
    result: ResultFile,
    out: Annotated[
        Path,
        Option(
            help="FILE.html for the report, FILE.csv for the coefficients, or a folder for each "
            "table and figure as a file of its own."
        ),
    ],
    sites: Annotated[bool, Option(help="Show single sites' estimates.")] = True,
    model: Annotated[str | None, Option(help="Only this further model, by its name.")] = None,
    part: Annotated[
        str | None,
        Option(help="Only this table or figure, such as subgroups, to a .csv, .svg or .pdf file."),
    ] = None,
    figures: Annotated[str, Option(help="svg or pdf, for the figures in a folder.")] = "svg",
) -> None:
    """Write a self-contained HTML report, its tables and figures, or the coefficients as CSV."""
    from bfi_flower import Result

    protect(out, result)
    suffix = "" if out.is_dir() else out.suffix.lower()
    if part is None and suffix not in ("", ".html", ".htm", ".csv"):
        raise StudyError(
            "--out must end in .html or .csv, or be a folder. For one figure add --part, and for "
            "the whole report as a PDF print the HTML page."
        )
    loaded = Result.load(result)
    loaded = loaded if model is None else loaded.models[model]
    if part is not None or not suffix:
        written = loaded.export(out, part, figures=figures, sites=sites)
    else:
        (loaded.to_csv if suffix == ".csv" else loaded.to_html)(out, sites=sites)
        written = [out]
    say("\n".join(f"Wrote {path}." for path in written))


def predict(
    result: ResultFile,
    data: Annotated[Path, Argument(help="A table with the covariates.")],
    out: Annotated[Path | None, Option(help="The CSV to write; else standard output.")] = None,
    site: Annotated[str | None, Option(help="The site of all rows.")] = None,
    site_column: SiteColumn = None,
    times: Annotated[str | None, Option(help="For survival curves, such as 1,2,5.")] = None,
    observation: Annotated[
        bool, Option("--observation", help="An interval for one observation, not for the mean.")
    ] = False,
    model: FurtherModel = None,
    decimal: DecimalMark = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Predict for each row of a table, with 95% intervals."""
    from bfi_flower import Result
    from bfi_flower.report.csv_file import as_csv

    protect(out, result, data)
    at = parse_times(times, example="0.5,1,2")
    loaded = Result.load(result)
    loaded = loaded if model is None else loaded.models[model]
    read = {"decimal": decimal, "encoding": encoding, "sheet": sheet}
    table = loaded.predict(
        data, site=site, site_column=site_column, times=at, observation=observation, read=read
    )
    if out:
        write_atomic(out, as_csv(table, "row"))
    else:
        print(as_csv(table, "row"), end="")
    if gaps := table.index[table["prediction"].isna()].nunique():
        why = "that are ineligible or have" if loaded.study.include else "with"
        say(f"Rows {why} a missing value, and so no prediction: {gaps:,}.")


def follow_up(
    result: ResultFile,
    study: Annotated[
        Path,
        Option(help="The result's study; or one with [treatment], whose propensity model it is."),
    ],
    out: Annotated[Path, Option(help="The study file to write.")],
    times: Annotated[
        str | None, Option(help="For a Cox model's baseline hazard, such as 14,30,90.")
    ] = None,
) -> None:
    """Draft the study that has this result as its anchor."""
    import tomlkit

    from bfi_flower.results.file import load_record
    from bfi_flower.results.follow_up_draft import draft_follow_up
    from bfi_flower.study.settings import load_toml

    protect(out, result, study)
    grid = parse_times(times, example="14,30")
    record, settings = load_record(result), load_toml(study)
    draft = draft_follow_up(record, settings, grid)
    header = _HEADER + (_APPARENT if draft.apparent else "")
    write_atomic(out, f"{header}\n{tomlkit.dumps(draft.settings())}", overwrite=False)
    say(f"Wrote {out}. Run it as any other study, once the sites have approved it.")
    if settings.get("models"):
        say("Its anchor is for the top-level model only.")
    if settings.get("describe") and not draft.treatment:
        say("It leaves out the tables of [describe], which belong to the first study.")
    for key in ("descriptives", "site_covariates"):
        if settings.get(key):
            say(f"It leaves out {key}, which only a first study can give.")
    if draft.models:
        say("It keeps those further models whose columns decide who is analysed.")
    if draft.takes_baseline_times and not draft.describe.times:
        say("For absolute risks, add times under [describe] first, or draft it with --times.")
