"""How the figures look: colours, the publication style, and the small parts that every figure has."""

import contextlib
import math
import re
from collections.abc import Iterator
from typing import Any

import matplotlib as mpl
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.mathtext import MathTextParser
from matplotlib.transforms import ScaledTranslation

#: The palette of Okabe and Ito, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY, BLACK = COLOURS
GREY, PALE = "#666666", "#c8c8c8"

_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.linewidth": 0.7,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "axes.formatter.limits": (-4, 4),
    "axes.formatter.use_mathtext": True,
    "figure.constrained_layout.use": True,
    "figure.figsize": (5.2, 3.6),
    "figure.titlesize": "large",
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "pdf.fonttype": 42,
    "ps.fonttype": 42,
    "savefig.dpi": 200,
}


@contextlib.contextmanager
def style(overrides: dict[Any, Any] | None = None) -> Iterator[None]:
    """A `with` block in which figures suit a paper. Draw and save inside it: Matplotlib's settings return after it.

    `overrides` are further rcParams, such as `{"font.size": 11}`.
    """
    with mpl.rc_context(_STYLE | (overrides or {})):
        yield


def axes(ax: Axes | None) -> Axes:
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def escaped(text: object) -> str:
    """A name from a model or a file, so that Matplotlib shows it as it is, and doesn't read `$` as mathematics."""
    return str(text).replace("$", r"\$")


def typeset(name: str) -> str:
    """A coordinate's name, whose TeX between dollar signs is typeset if Matplotlib can do that."""
    try:
        if "$" in name and not mpl.rcParams["text.usetex"]:
            MathTextParser("path").parse(name)
    except ValueError:
        return escaped(name)
    return name


def colours(count: int) -> list[Any]:
    """One colour for each of an ordered family, warm for the first and cool for the last."""
    if count > len(COLOURS):
        return list(mpl.colormaps["viridis"](np.linspace(0, 0.9, count)))
    between = (ORANGE, GREEN, PURPLE, SKY, BLACK) if count > 4 else (GREEN, PURPLE)
    return [VERMILION, *between[: max(count - 2, 0)], BLUE][:count]


def legend(ax: Axes) -> None:
    """A legend above the axes, where it covers no data."""
    labels = ax.get_legend_handles_labels()[1]
    if not labels:
        return
    # Sizes are in points, and estimated: before the layout is done, the axes are narrower than they will be.
    place, font = ax.get_subplotspec(), mpl.rcParams["font.size"]
    share = len(place.colspan) / place.get_gridspec().ncols if place else ax.get_position().width
    width = share * ax.figure.bbox.width / ax.figure.dpi * 72 - 45
    entry = font * (2.6 + 0.5 * max(len(re.sub("[$_{}]", "", label)) for label in labels))
    rows = math.ceil(len(labels) / max(1, int(width / entry)))
    box = {"borderaxespad": 0.2, "borderpad": 0, "columnspacing": 1.2, "handlelength": 1.4, "handletextpad": 0.5}
    key = ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=math.ceil(len(labels) / rows), frameon=False, **box)
    for line in key.get_lines():
        line.set(alpha=1, linewidth=1.5, markersize=5)
    # Matplotlib lifts a title over an inset, but not over a legend.
    above = ax.transAxes + ScaledTranslation(0, rows * 1.6 * font / 72, ax.figure.dpi_scale_trans)
    ax.inset_axes((0, 0.99, 1, 0.01), transform=above, in_layout=False, navigate=False).set_axis_off()


def colour_bar(ax: Axes, image: Any, label: str, *, below: bool, above: bool = False) -> None:
    """A colour bar beside the axes, pointed at each end that some values lie beyond."""
    extend = {(True, True): "both", (True, False): "min", (False, True): "max"}.get((below, above), "neither")
    ax.figure.colorbar(image, ax=ax, label=label, pad=0.02, aspect=25, extend=extend)


def zero_line(ax: Axes) -> None:
    ax.axhline(0, color=PALE, linewidth=0.7, zorder=0)


def dots(count: int) -> dict[str, Any]:
    """How `Axes.plot` should draw this many separate points: the more, the smaller."""
    size = float(np.clip(120 / max(count, 1) ** 0.45, 0.6, 5))
    return {"linestyle": "none", "marker": "o", "markersize": size, "markeredgewidth": 0, "rasterized": count > 5000}


def blank(ax: Axes, reason: str) -> Axes:
    """Say why there is nothing to draw."""
    ax.text(0.5, 0.5, reason, transform=ax.transAxes, ha="center", va="center", color=GREY)
    ax.set(xticks=[], yticks=[])
    return ax
