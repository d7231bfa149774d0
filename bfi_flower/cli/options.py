"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from bfi_flower.errors import StudyError

StudyFile = Annotated[Path, Argument(metavar="STUDY", help="The study file.")]
ResultFile = Annotated[Path, Argument(metavar="RESULT", help="A result saved with --json.")]
SiteConfig = Annotated[Path, Option("--config", metavar="SITE", help="The site file.")]
TrusteeConfig = Annotated[Path, Option("--config", metavar="TRUSTEE", help="The trustee's file.")]
Key = Annotated[Path, Option("--key", help="The coordinator's .key file.")]
Method = Annotated[Literal["bfi", "refined"] | None, Option(help="Instead of the study's method.")]
Json = Annotated[
    str | None, Option("--json", metavar="FILE", help="Save the result; - for standard output.")
]
Reference = Annotated[
    str | None, Option(metavar="SITE", help="Show varying terms against this site or group.")
]
SuperLink = Annotated[
    str, Option("--superlink", metavar="HOST:PORT", help="The SuperLink's address.")
]
RootCertificates = Annotated[Path | None, Option(help="The CA certificate of the SuperLink.")]
JoinAddress = Annotated[
    str | None,
    Option(
        "--superlink",
        metavar="HOST:PORT",
        help="The SuperLink's address; else the one in the ca.crt beside --config.",
    ),
]
NodeKey = Annotated[
    Path | None, Option(help="The node's enrolled OpenSSH key; else the one that `init` wrote.")
]
OutFolder = Annotated[Path, Option("--out", metavar="DIR", help="The folder to write in.")]
Yes = Annotated[bool, Option("--yes", help="Do not ask.")]
DecimalMark = Annotated[
    Literal[".", ","] | None, Option(help="The decimal mark, where it is unclear.")
]
Encoding = Annotated[str | None, Option(help="The encoding, if not UTF-8, UTF-16 or Windows-1252.")]
Sheet = Annotated[str | None, Option(help="The sheet of a workbook.")]

SiteColumn = Annotated[str | None, Option(help="The column that names each row's site.")]
FurtherModel = Annotated[str | None, Option(help="A further model, by its name.")]


def parse_times(text: str | None, example: str) -> list[float] | None:
    try:
        return None if text is None else [float(time) for time in text.split(",")]
    except ValueError:
        raise StudyError(
            f"Write --times as numbers with commas between, such as {example}."
        ) from None
