"""Figures of chaos indicators."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, QuadMesh
from matplotlib.colors import ListedColormap, LogNorm, Normalize

from ..analysis.indicators.indicator import verdicts
from ..debugging import public
from .look import BLUE, GREEN, GREY, PALE, VERMILION, axes, colour_bar, dots, legend, typeset, zero_line
from .members import Member, clock, curves, elapsed, member_of, nothing, picker, summarised
from .rates import mark_infinite
from .sites import edges

_MOST_CURVES, _MOST_IN_HISTOGRAM = 200, 1_000_000
#: The indicators that fall exponentially in chaos.
_FALLING = ("sali", "gali")
_VERDICTS = {"no chaos seen": BLUE, "undecided": GREEN, "chaotic": VERMILION}


@public
def indicator(result: Any, *, member: Member = None, ax: Axes | None = None) -> Axes:
    """SALI, GALI, MEGNO or FLI against time, or without a history the final values.

    Chaotic orbits are red, and undecided ones green.
    """
    ax, kind, times = axes(ax), type(result).__name__.lower(), elapsed(result)
    pick = picker(result, member, _MOST_CURVES if len(times) else _MOST_IN_HISTOGRAM)
    threshold, label = result.settings.get("threshold"), _name(kind, result)
    values, last = pick(result.values), pick(result.value)
    if kind in _FALLING:
        threshold, label = threshold and np.log10(threshold), f"log$_{{10}}$ {label}"
        with np.errstate(divide="ignore"):
            values, last = np.log10(values), np.log10(last)
    if kind == "gali":  # its own logarithms don't underflow
        values, last = pick(result.log_values) / np.log(10), pick(result.log_value) / np.log(10)
    ax.set(xlabel=clock(result) if len(times) else label, ylabel=label if len(times) else "orbits")
    if not len(last):
        return nothing(ax, result)
    stop, found = elapsed(result, pick(result.stop_time)), verdicts(result)
    for name, colour in _VERDICTS.items():
        chosen = np.flatnonzero(pick(found[name]))
        if len(chosen) and len(times):
            lines = [_until(times, values[i], stop[i], last[i]) for i in chosen]
            manner: dict[str, Any] = {"linewidth": 0.6, "alpha": 0.6} if len(last) > 10 else {}
            ax.add_collection(LineCollection(lines, color=colour, label=name, **manner))
            ax.plot(*np.transpose([line[-1] for line in lines]), "o", color=colour, markersize=2.5)
        elif len(chosen):
            bins = np.histogram_bin_edges(last[np.isfinite(last)], 50)
            ax.stairs(*np.histogram(last[chosen], bins), color=colour, label=name)
    if len(times):
        ax.set_xscale("log")
    if threshold is not None:
        (ax.axhline if len(times) else ax.axvline)(threshold, color=GREY, ls=":", lw=0.8, label="threshold")
    if kind == "megno" and len(times):
        ax.axhline(2, color=GREY, linestyle="--", linewidth=0.8, label="a torus, 2")
        if np.nanmax(last) > 20:
            ax.set_yscale("symlog", linthresh=1, linscale=0.5)
    ax.autoscale_view()
    legend(ax)
    return ax


def _until(times: np.ndarray, values: np.ndarray, stop: float, last: float) -> np.ndarray:
    """A history's points, ending where the orbit stopped."""
    points = np.column_stack([times, values])[times < stop]
    return np.vstack([points, [stop, last]]) if np.isfinite(stop) else points


def _name(kind: str, result: Any) -> str:
    names = {"gali": f"GALI$_{{{result.settings.get('k')}}}$", "megno": "mean MEGNO", "exponent": "largest exponent"}
    return names.get(kind, kind.upper())


@public
def chaos_map(result: Any, *, stop_time: bool = False, cmap: Any = "magma", ax: Axes | None = None) -> Axes:
    """The indicator over its grid: chaos is bright, forbidden points are white, and orbits that failed are grey.

    Undecided orbits have a green dot. With `stop_time`, the colour is the time that each orbit took to reach the
    threshold, which shows stickiness.
    """
    ax, settings = axes(ax), result.settings
    kind, values, ok = settings["indicator"], np.asarray(result.values), np.asarray(result.ok)
    label, falls, threshold = _name(kind, result), kind in _FALLING, settings.get("threshold")
    if stop_time:
        values = np.minimum(elapsed(result, np.asarray(result.stop_time)), settings["t"])
        label, falls = f"{clock(result)} at which {label} reaches its threshold", True
    elif threshold is not None:
        values = np.maximum(values, threshold) if falls else np.minimum(values, threshold)
    if falls and ok.any():
        values = np.maximum(values, np.min(values, initial=1, where=values > 0))
    x, y, undecided = np.asarray(result.x), np.asarray(result.y), verdicts(result)["undecided"] & (kind != "ftle")
    if kind == "ftle" and settings["dt"] < 0:
        label = f"backward {label}"
    ax.set(xlabel=typeset(settings["x_label"]), ylabel=typeset(settings["y_label"]) if len(y) else label)
    if not ok.any():
        return nothing(ax, result)
    if len(y):
        image = _colour_cells(ax, result, values, cmap, falls)
        colour_bar(ax, image, label, below=bool((values == -np.inf).any()))
        row, column = np.nonzero(undecided)
        marks, manner = (x[column], y[row]), dots(values.size)
        manner["markersize"] = min(5, 130 / max(values.shape))
    else:
        marks, manner = (x[undecided], values[undecided]), dots(len(x))
        ax.plot(x, values, color=BLUE, **manner)
        ax.set_yscale("log" if falls else "linear")
    if undecided.any():
        ax.plot(*marks, color=GREEN, label="undecided", **manner)
    if not len(y):
        mark_infinite(ax, x[values == -np.inf], BLUE)
    legend(ax)
    return ax


def _colour_cells(ax: Axes, result: Any, values: np.ndarray, cmap: Any, falls: bool) -> QuadMesh:
    """A map of two axes. An indicator that `falls` in chaos gets a reversed, logarithmic scale."""
    x, y = np.asarray(result.x), np.asarray(result.y)
    cells, order = (edges(np.sort(x)), edges(np.sort(y))), np.ix_(np.argsort(y), np.argsort(x))
    failed = np.asarray(result.allowed) & ~np.asarray(result.ok)
    if failed.any():
        ax.pcolormesh(*cells, np.where(failed, 1, np.nan)[order], cmap=ListedColormap([PALE]), rasterized=True)
        ax.plot([], [], "s", color=PALE, label="failed")
    # Superstable orbits take the lowest colour, and the brightest is left out: white is for forbidden points.
    values = np.where(values == -np.inf, np.min(values, initial=0, where=np.isfinite(values)), values)
    scale = mpl.colormaps.get_cmap(cmap)(np.linspace(0, 0.93, 256))
    norm, scale = (LogNorm(), scale[::-1]) if falls else (Normalize(), scale)
    return ax.pcolormesh(*cells, values[order], norm=norm, cmap=ListedColormap(scale), rasterized=True)


@public
def windowed(result: Any, *, threshold: float | None = None, member: Member = None, ax: Axes | None = None) -> Axes:
    """The windowed exponent against each window's start; of an ensemble, the median and 10% to 90%.

    With a `threshold`, one orbit is drawn, with its chaotic regimes shaded.
    """
    ax, times = axes(ax), np.asarray(result.times)
    if threshold is not None:
        result, member = member_of(result, member), None
    values = picker(result, member)(result.values)
    ax.set(xlabel=f"{clock(result)} at the window's start", xmargin=0)
    ax.set_ylabel(summarised("windowed exponent", len(values)))
    if not values.size:
        return nothing(ax, result)
    curves(ax, times, values, BLUE)
    zero_line(ax)
    if threshold is not None:
        ax.axhline(threshold, color=GREY, linestyle=":", linewidth=0.8, label="threshold")
        shade: dict[str, Any] = {"color": VERMILION, "alpha": 0.15, "linewidth": 0, "label": "chaotic", "step": "mid"}
        chaotic = np.asarray(result.regimes(threshold), float)
        ax.fill_between(times, chaotic, transform=ax.get_xaxis_transform(), **shade)
        legend(ax)
    return ax
