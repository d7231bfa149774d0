"""Commands that need one machine only: demo, init and simulate."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from bfi_flower.cli.options import (
    DecimalMark,
    Encoding,
    Json,
    Method,
    Reference,
    Sheet,
    SiteColumn,
    StudyFile,
)
from bfi_flower.cli.output import emit, protect, say
from bfi_flower.errors import StudyError
from bfi_flower.files import write_atomic

if TYPE_CHECKING:
    from bfi_flower.study.study import Study
    from bfi_flower.tables.rows import Rows


def demo(json: Json = None) -> None:
    """An encrypted round on small generated hospitals, beside the pooled fit."""
    from bfi_flower.cli.demo_data import small_hospitals, study
    from bfi_flower.flower.simulate import simulate

    tables = small_hospitals()
    sizes = sorted(map(len, tables.values()))
    say(
        f"{len(sizes)} generated hospitals, of {sizes[0]} to {sizes[-1]} patients, each send one "
        "masked, encrypted payload. A trustee opens only their sum.\n"
    )
    summed = study().replace(method="refined", privacy={"mode": "trustee", "noise": 1})
    emit(simulate(summed, tables, compare=True), json)
    sealed = simulate(study(), tables, compare=True)
    say(
        f"\nWithout a trustee each hospital's numbers are seen, so {len(sealed.left_out)} must "
        f"refuse, and the closed forms lie {sealed.comparison()['distance'].max():.1f} standard "
        "errors from the pooled fit."
    )


def init(
    data: Annotated[Path, Argument(help="A sample table.")],
    formula: Annotated[str, Option(help='Such as "died ~ age + sex".')],
    family: Annotated[str, Option(help="gaussian, binomial, poisson, cox, weibull, ...")],
    out: Annotated[Path | None, Option(help="The file to write; else standard output.")] = None,
    site_column: Annotated[
        str | None, Option(help="The column that names each row's site, to judge their sizes.")
    ] = None,
    mode: Annotated[
        Literal["sealed", "trustee"],
        Option(help="With trustee, only the sum over all sites is opened, with a little noise."),
    ] = "sealed",
    cause: Annotated[
        str | None, Option(help="With competing causes, the status's value that is the event.")
    ] = None,
    decimal: DecimalMark = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Draft a study file from a sample table."""
    from bfi_flower.tables.draft import draft_study
    from bfi_flower.tables.table import ReadOptions

    options = ReadOptions(decimal=decimal, encoding=encoding, sheet=sheet)
    out = None if str(out) == "-" else out
    text, notes = draft_study(
        data, formula, family, options, _refuses, site_column, out=out, mode=mode, cause=cause
    )
    if out is None:
        print(text, end="")
    else:
        write_atomic(out, text, overwrite=False)
        say(f"Wrote {out}.")
    say("Check the levels and centres: they came from this sample, and will be shared.")
    for note in notes:
        say(f"Note: {note}")


def _refuses(study: "Study", rows: "Rows") -> bool:
    """By the default rules that need no fit."""
    from bfi_flower.disclosure.policy import judge
    from bfi_flower.study.rules import Policy

    X = study.model.design.matrix(rows.values, rows.n)
    return not rows.n or not all(each.passed for each in judge(Policy(), study, rows.values, X))


def simulate(
    study: StudyFile,
    data: Annotated[list[Path], Argument(help="One table with --site-column, or a file a site.")],
    site_column: SiteColumn = None,
    policy: Annotated[
        Literal["default", "strict", "none"], Option(help="The disclosure rules; a trustee's too.")
    ] = "default",
    method: Method = None,
    compare: Annotated[bool, Option("--compare", help="Show the pooled fit beside it.")] = False,
    seed: Annotated[int, Option(min=0, help="The seed of noise and imputation.")] = 0,
    after: Annotated[
        list[Path] | None,
        Option(
            metavar="STUDY",
            help="Play this study first, with ledgers, to see what they would refuse. Repeat the "
            "option for more, or list them after it.",
        ),
    ] = None,
    json: Json = None,
    reference: Reference = None,
    decimal: DecimalMark = None,
    encoding: Encoding = None,
    sheet: Sheet = None,
) -> None:
    """Run one encrypted round on this machine, with throwaway keys."""
    from bfi_flower import Study, simulate

    # An option takes one value, so further study files after it arrive among the tables.
    earlier = [*after, *(x for x in data if x.suffix == ".toml")] if after else []
    data = [path for path in data if path not in earlier]
    protect(json, study, *data, *earlier)
    if not data:
        raise StudyError("Give a table, or a file for each site.")
    if site_column and len(data) > 1:
        raise StudyError("--site-column splits one table. Give one file, or drop the option.")
    result = simulate(
        Study.load(study),
        data[0] if site_column else _by_name(data),
        site_column=site_column or None,
        policy=policy,
        method=method,
        compare=compare,
        seed=seed,
        after=[Study.load(path) for path in earlier],
        read={"decimal": decimal, "encoding": encoding, "sheet": sheet},
    )
    if len(data) == 1 and not site_column:
        say("The whole table was taken as one site. To split it, use --site-column.")
    emit(result, json, reference)


def _by_name(files: list[Path]) -> dict[str, Path]:
    """Sites are named after their files, or after their folders where the files share a name."""
    for names in ([path.stem for path in files], [path.resolve().parent.name for path in files]):
        if len(set(names)) == len(files):
            return dict(zip(names, files, strict=True))
    raise StudyError("Two files have the same name, which would be their sites' name. Rename one.")
