"""The flow of patients as a diagram: all of them, who leaves, who is analysed, and the arms."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from bfi_flower.report.figures import WIDTH, wrapped
from bfi_flower.report.flow import Boxes
from bfi_flower.report.section import Grid, Row

_LINE, _PADDING, _GAP = 0.15, 0.06, 0.14  # inches
_LETTER = 0.062  # about the width of one
_MARGIN = 0.02
_STEM = WIDTH / 2


def as_grid(boxes: Boxes) -> Grid:
    """What the diagram says, as a table."""
    rows = [Row(text.split(": ", 1)) for text in (boxes.first, *boxes.exclusions, boxes.last)]
    rows += [Row([arm, "; ".join(rest)]) for arm, *rest in boxes.arms]
    return Grid(["", "Patients"], rows)


def diagram(boxes: Boxes) -> Figure:
    """The axes are in inches from the top left, and the figure is cut to what they hold."""
    figure = Figure()
    ax = figure.add_axes((0, 0, 1, 1))
    top = _box(ax, [boxes.first], _STEM - 1.9, _MARGIN, 3.8)
    y = _box(ax, boxes.exclusions, _STEM + 0.35, top + _GAP, _STEM - 0.35 - _MARGIN)
    _line(ax, [_STEM, _STEM + 0.35], [(top + _GAP + y) / 2] * 2)
    _line(ax, [_STEM, _STEM], [top, y + _GAP])
    y = _box(ax, [boxes.last], _STEM - 1.9, y + _GAP, 3.8)
    if boxes.arms:
        _line(ax, [_STEM, _STEM], [y, y + _GAP])
        y = _arms(ax, boxes.arms, y + _GAP)
    ax.set(xlim=(0, WIDTH), ylim=(y + _MARGIN, 0))
    ax.set_axis_off()
    figure.set_size_inches(WIDTH, y + _MARGIN)
    return figure


def _arms(ax: Axes, arms: Sequence[Sequence[str]], y: float) -> float:
    width = min(2.8, (WIDTH - 2 * _MARGIN + _GAP) / len(arms) - _GAP)
    middles = [_STEM + (k - (len(arms) - 1) / 2) * (width + _GAP) for k in range(len(arms))]
    _line(ax, [middles[0], middles[-1]], [y, y])
    for x in middles:
        _line(ax, [x, x], [y, y + _GAP])
    boxes = zip(arms, middles, strict=True)
    return max(_box(ax, lines, x - width / 2, y + _GAP, width) for lines, x in boxes)


def _box(ax: Axes, texts: Sequence[str], left: float, top: float, width: float) -> float:
    """Return where the box ends."""
    letters = max(int((width - 2 * _PADDING) / _LETTER), 1)
    lines = "\n".join(wrapped(texts, letters)).splitlines()
    for k, line in enumerate(lines):
        ax.text(
            left + width / 2, top + _PADDING + (k + 0.5) * _LINE, line, ha="center", va="center"
        )
    height = 2 * _PADDING + len(lines) * _LINE
    ax.add_patch(Rectangle((left, top), width, height, fill=False, lw=0.8))
    return top + height


def _line(ax: Axes, x: Sequence[float], y: Sequence[float]) -> None:
    ax.plot(x, y, color="black", lw=0.8)
