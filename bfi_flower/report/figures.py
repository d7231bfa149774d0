"""What all figures share. Names are drawn as they are, never as mathematics."""

import io
import warnings
from collections.abc import Iterable
from math import ceil, floor, log10
from textwrap import fill
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from bfi_flower.text import printable

INK, PALE, ACCENT = "#1f4e79", "#8fa9c2", "#b8452a"
COLOURS = (INK, ACCENT, "#2e8b6a", "#c99700", "#7b5aa6", "#606060")
MARKERS = "so^Dv*"  # so that series stay apart in black and white
WIDTH = 6.8  # inches: the text of an A4 page
_ROUND_RATIOS = (1, 1.5, 2, 3, 5, 7), (1, 2, 3, 5), (1, 2, 5), (1, 3)
_METADATA = {"svg": ["Date", "Creator", "Format", "Type"], "pdf": ["CreationDate"]}
_STYLE: Any = {
    "font.size": 8,
    "font.sans-serif": ["Arial", "Liberation Sans", "Helvetica", "DejaVu Sans"],
    "text.parse_math": False,
    "svg.fonttype": "none",
    "pdf.fonttype": 42,  # embedded TrueType, as journals ask
    "svg.hashsalt": "bfi-flower",
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def short(names: Iterable[str]) -> list[str]:
    """A long name loses its middle, since its end may hold the unit."""
    return [
        name if len(name) <= 48 else f"{name[:24]}…{name[-23:]}" for name in map(printable, names)
    ]


def wrapped(names: Iterable[str], width: int) -> list[str]:
    """Long names in lines of at most `width` characters, so that nothing of them is lost."""
    return [fill(printable(name), width) for name in names]


def ratio_axis(ax: Axes, most_ticks: int = 7, along: str = "x") -> None:
    """A logarithmic axis with plain numbers. Call it once the limits are set."""
    axis = ax.xaxis if along == "x" else ax.yaxis
    ax.set(**{f"{along}scale": "log"})
    ticks = _ratio_ticks(*(ax.get_xlim() if along == "x" else ax.get_ylim()), most_ticks)
    axis.set_ticks(ticks, [f"{x:.4g}".replace("e+0", "e").replace("e-0", "e-") for x in ticks])
    axis.set_minor_locator(NullLocator())


def _ratio_ticks(low: float, high: float, most: int) -> list[float]:
    """The finest of some round series that has no more than `most` ticks in the range."""
    if high / low < 2.5:  # so short a range is nearly linear
        even = MaxNLocator(most, steps=[1, 2, 5, 10]).tick_values(low, high)
        return [x for x in even if low <= x <= high]
    powers = range(floor(log10(low)), ceil(log10(high)) + 1)
    series = [[m * 10.0**k for k in powers for m in steps] for steps in _ROUND_RATIOS]
    series += [[10.0**k for k in powers if k % step == 0] for step in range(1, len(powers) + 1)]
    within = ([x for x in each if low <= x <= high] for each in series)
    return next((ticks for ticks in within if len(ticks) <= most), [])


def saved(figure: Figure, format: str) -> bytes:
    """The content of an SVG or PDF file. It holds no date, so that a figure repeats."""
    out = io.BytesIO()
    with styled(), warnings.catch_warnings():
        if format == "svg":
            warnings.simplefilter("ignore")  # a missing glyph: the browser draws the text
        figure.savefig(out, format=format, dpi=150, metadata=dict.fromkeys(_METADATA[format]))
    return out.getvalue()


def svg(figure: Figure) -> str:
    """An <svg> element. matplotlib escapes all text in it."""
    text = saved(figure, "svg").decode()
    return text[text.index("<svg") :]


def styled() -> Any:
    return matplotlib.rc_context(_STYLE)
