"""The command that drafts a follow-up study."""

from pathlib import Path
from typing import Annotated

from typer import Option

from bfi_flower.cli.options import ResultFile, parse_times
from bfi_flower.cli.output import protect, say
from bfi_flower.files import write_atomic

_HEADER = "# A follow-up study: sites evaluate the model at [anchor]. Each must approve it anew.\n"
_APPARENT = "# apparent = true: the anchor came from these patients. If not, set it to false.\n"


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

    from bfi_flower.results.follow_up_draft import draft_follow_up
    from bfi_flower.results.load import load_record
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
