"""Figures of lattices, drawn from plain arrays."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, LogNorm, Normalize, TwoSlopeNorm
from matplotlib.ticker import MaxNLocator

from ..arguments import real_array, whole
from ..debugging import public
from .look import GREY, VERMILION, axes, blank, colour_bar, dots, legend
from .members import clock, thinned

#: More columns than a printed figure resolves.
MOST_TIMES = 4000
_MOST_DOTS = 500_000
#: How far a logarithmic colour scale reaches below the largest value, unless it is given limits.
_LOG_RANGE = 1e-6


@public
def heatmap(
    times: Any,
    values: Any,
    *,
    label: str = "",
    log: bool = False,
    centre: float | None = None,
    limits: tuple[float, float] | None = None,
    cmap: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Site against time, coloured by `values`, `(m, n)`. Of more than 4000 times, evenly spaced ones are shown.

    Args:
        label: of the colour bar.
        log: colour by the logarithm, by default over six decades.
        centre: a value to show white, with red above it and blue below.
        limits: the values at the two ends of the colour bar.
    """
    times, values = real_array(times, "times"), np.asarray(values)
    if values.ndim != 2 or not values.size or times.shape != values.shape[:1]:
        raise ValueError(
            f"times has shape {times.shape} and values {values.shape}, but they must be (m,) and (m, sites). "
            "Of an ensemble, pass one member."
        )
    if log and centre is not None:
        raise ValueError("Give log or centre, not both.")
    shown = thinned(len(times), MOST_TIMES)
    times, values = times[shown], real_array(values[shown], "values")
    ax = axes(ax)
    ax.set(xlabel="time", ylabel="site")
    finite = values[np.isfinite(values) & ((values > 0) | (not log))]
    if not finite.size:
        return blank(ax, "no finite values")
    least = max(finite.min(), finite.max() * _LOG_RANGE) if log else finite.min()
    low, high = limits or (least, finite.max())
    norm = LogNorm(low, high) if log else Normalize(low, high)
    if centre is not None:
        reach = max(high - centre, centre - low)
        norm = TwoSlopeNorm(centre, low, high) if low < centre < high else CenteredNorm(centre, reach or 1)
    image = ax.pcolormesh(
        edges(times),
        np.arange(values.shape[1] + 1) - 0.5,
        np.maximum(values, low / 2).T if log else values.T,
        norm=norm,
        cmap=cmap or ("magma_r" if centre is None else "RdBu_r"),
        rasterized=True,
    )
    colour_bar(ax, image, label, below=bool((values < low).any()), above=bool((values > high).any()))
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return ax


def over_sites(result: Any, times: Any, values: Any, ax: Axes | None, **keywords: Any) -> Axes:
    """A `heatmap` against a result's own clock."""
    ax = heatmap(times, values, ax=ax, **keywords)
    ax.set_xlabel(clock(result))
    return ax


def edges(centres: np.ndarray) -> np.ndarray:
    """The boundaries of cells around ordered points."""
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


@public
def binned(
    x: Any,
    y: Any,
    *,
    bins: int = 60,
    xlabel: str = "displacement",
    ylabel: str = "",
    log: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """A scatter plot of `y` against `x`, arrays of one shape, with the mean of `y` in each of `bins` intervals of `x`.

    Pairs that aren't finite are left out. The means use all the others, though at most 500,000 are drawn.
    `log` makes the vertical axis logarithmic.
    """
    x, y, bins = real_array(x, "x"), real_array(y, "y"), whole(bins, "bins")
    if x.shape != y.shape:
        raise ValueError(f"x has shape {x.shape} and y {y.shape}, but they must be the same: one y for each x.")
    finite = np.isfinite(x) & np.isfinite(y)
    x, y = x[finite], y[finite]
    ax = axes(ax)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if not x.size:
        return blank(ax, "no finite values")
    counts, bounds = np.histogram(x, bins)
    means = np.histogram(x, bounds, weights=y)[0] / np.where(counts, counts, np.nan)
    # Every so many points would be the same few sites each time.
    shown = np.random.default_rng(0).permutation(x.size)[:_MOST_DOTS]
    ax.plot(x[shown], y[shown], color=GREY, alpha=0.4, **dots(len(shown)))
    ax.plot((bounds[1:] + bounds[:-1]) / 2, means, ".-", color=VERMILION, markersize=3, label="mean in each bin")
    ax.set_yscale("log" if log else "linear")
    legend(ax)
    return ax
