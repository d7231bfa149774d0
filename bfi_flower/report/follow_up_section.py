"""A follow-up's parts, laid out as plain text or for templates/follow_up.html."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from bfi_flower.report.follow_up import introduction, parts
from bfi_flower.report.table import formatted
from bfi_flower.results.follow_up.findings import FollowUp
from bfi_flower.study.study import Study
from bfi_flower.text import printable

_MOST_ROWS = 40


def follow_up_text(
    study: Study, found: FollowUp, text_table: Callable[[pd.DataFrame], str]
) -> list[str]:
    """The paragraphs for the terminal."""
    paragraphs = [introduction(found)]
    for part in parts(study, found):
        lines = [printable(part.title), text_table(part.table[:_MOST_ROWS]), part.note]
        if (more := len(part.table) - _MOST_ROWS) > 0:
            lines.insert(2, f"... and {more:,} more, all in the report.")
        paragraphs.append("\n".join(filter(None, lines)))
    return list(filter(None, paragraphs))


def follow_up_page(study: Study, found: FollowUp, sites: bool) -> dict[str, Any]:
    """What the template takes as `follow_up`."""
    from bfi_flower.report.follow_up_figures import drawn

    figures = drawn(found)
    return {
        "introduction": introduction(found),
        "parts": [
            part._asdict() | {"table": formatted(part.table), "figure": figures.get(part.key)}
            for part in parts(study, found, sites)
        ],
    }
