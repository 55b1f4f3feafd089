"""Figures of Lyapunov exponents."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..analysis import Mean
from ..analysis.display import percentile, system_medians
from ..debugging import public
from .look import BLUE, axes, colours, escaped, legend, zero_line
from .members import Member, clock, curves, elapsed, nothing, picker, summarised, swept, thinned

#: More exponents than this are drawn against their index, or without a legend.
FEW = 7


@public
def spectrum(result: Any, *, member: Member = None, ax: Axes | None = None) -> Axes:
    """What suits a spectrum: `sweep` if a parameter varies, `history` if it is short, else `exponents`."""
    if member is None and swept(result):
        return sweep(result, ax=ax)
    short = np.shape(result.exponents)[-1] <= FEW and len(result.times) > 1
    return (history if short else exponents)(result, member=member, ax=ax)


@public
def history(result: Any, *, log: bool = False, member: Member = None, ax: Axes | None = None) -> Axes:
    """The running estimates of the exponents. An ensemble shows its median, and its 10th to 90th percentiles.

    With `log`, their magnitudes on logarithmic axes, where a zero exponent falls like 1/t.
    """
    if not len(result.times):
        raise ValueError("The spectrum has no history. Run it with samples=200, or draw jl.plot.exponents(result).")
    ax, times, values = axes(ax), np.asarray(result.times), np.asarray(result.history)
    if isinstance(result.settings["transient"], tuple):  # CLVs, whose samples are evenly spaced from the start
        shown = np.unique(np.geomspace(1, len(times) - 1, 300).round().astype(int))
        times, values = abs(times[shown] - times[0]), values[..., shown, :]
    else:
        times = elapsed(result)
    pick = picker(result, member)
    values = pick(values)
    ax.set(xlabel=clock(result), ylabel=summarised("|running exponent|" if log else "running exponent", len(values)))
    if not values.size:
        return nothing(ax, result)
    k, final = values.shape[-1], np.median(values[:, -1], axis=0)
    bars = pick(result.stderr)[0] if len(values) == 1 else np.full(k, np.nan)
    ax.set(xscale="log", yscale="log" if log else "linear", xmargin=0)
    for i, colour in enumerate(colours(k)):
        name = f"{symbol(i)} = {_estimate(final[i], bars[i], bars.max())}" if k <= FEW else None
        curves(ax, times, abs(values[..., i]) if log else values[..., i], colour, name)
    if not log:
        zero_line(ax)
        # The first estimates are wild, and would leave no room for the rest.
        late = percentile(values[:, len(times) // 3 :], [10, 90])
        late = late[np.isfinite(late)]
        low, high = late.min(initial=0), late.max(initial=0)
        room = 0.3 * (high - low) or 1
        ax.set_ylim(max(low - room, ax.get_ylim()[0]), min(high + room, ax.get_ylim()[1]))
    legend(ax)
    return ax


@public
def exponents(result: Any, *, member: Member = None, ax: Axes | None = None) -> Axes:
    """The exponents against their index, with their standard errors; of an ensemble, the median and 10% to 90%."""
    ax, pick = axes(ax), picker(result, member)
    values = pick(result.exponents)
    ax.set(xlabel="index", ylabel=summarised("exponent", len(values)))
    if not values.size:
        return nothing(ax, result)
    low, middle, high = percentile(values, [10, 50, 90])
    with np.errstate(invalid="ignore"):
        bars = np.stack([middle - low, high - middle])
    if len(values) == 1 and hasattr(result, "stderr"):
        bars = pick(result.stderr)[0]
    size = 5 if len(middle) <= 20 else 2.5
    index = np.arange(len(middle))
    ax.errorbar(index, middle, _drawable(bars), fmt="o", color=BLUE, markersize=size, elinewidth=0.8)
    if (low == -np.inf).any():
        mark_infinite(ax, index[low == -np.inf], BLUE)
        legend(ax)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    zero_line(ax)
    return ax


@public
def sweep(result: Any, *, ax: Axes | None = None) -> Axes:
    """The exponents of a `jl.sweep` against the parameter; the median, if each system has several starts."""
    parameter = swept(result)
    if parameter is None:
        raise ValueError("No parameter varies in this result. Make the systems with jl.sweep(system, name=values).")
    (name, x), ax = parameter, axes(ax)
    k, named = np.shape(result.exponents)[-1], x.dtype.kind == "U"
    if named:
        ticks = np.arange(len(x))[thinned(len(x), 30)]
        labels = [escaped(text if len(text) <= 24 else text[:23] + "…") for text in x[ticks]]
        ax.set_xticks(ticks, labels, rotation=90 if len(labels) * max(map(len, labels)) > 40 else 0)
        ax.set_xlim(-0.5, len(x) - 0.5)
        x = np.arange(len(x))
    order = np.argsort(x)
    ax.set(xlabel=escaped(name), ylabel="exponent")
    if not np.any(result.ok):
        return nothing(ax, result)
    x, values = x[order], system_medians(result)[order]
    line = ".-" if len(x) <= 100 else "-"
    for i, colour in enumerate(colours(k)):
        ax.plot(x, values[:, i], "o" if named else line, color=colour, label=symbol(i) if k <= FEW else None)
        if isinstance(result, Mean):
            bars = _drawable(np.asarray(result.stderr)[order, i])
            ax.errorbar(x, values[:, i], bars, fmt="none", ecolor=colour, elinewidth=0.8)
    for i, colour in reversed(list(enumerate(colours(k)))):
        mark_infinite(ax, x[values[:, i] == -np.inf], colour)
    zero_line(ax)
    legend(ax)
    return ax


@public
def mean(result: Any, *, member: Member = None, ax: Axes | None = None) -> Axes:
    """What `mean()` gave, with its standard errors: against the parameter if one varies, else against the index."""
    return sweep(result, ax=ax) if member is None and swept(result) else exponents(result, member=member, ax=ax)


@public
def ftle(result: Any, *, member: Member = None, ax: Axes | None = None) -> Axes:
    """Finite-time exponents: against the parameter if one varies, else against the index. For a field, see
    `jl.chaos_map`."""
    ax = mean(result, member=member, ax=ax)
    ax.set_ylabel(ax.get_ylabel().replace("exponent", "finite-time exponent"))
    return ax


def _drawable(bars: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(bars), bars, 0)


def mark_infinite(ax: Axes, x: np.ndarray, colour: Any) -> None:
    """Mark on the lower edge where an exponent is -inf, which no axis reaches."""
    if len(x):
        label = None if "−∞" in ax.get_legend_handles_labels()[1] else "−∞"
        ax.plot(x, np.zeros(len(x)), "v", color=colour, transform=ax.get_xaxis_transform(), clip_on=False, label=label)


def _estimate(value: float, error: float, largest: float) -> str:
    """A number with its standard error, if it has one, to two digits of the largest error among its neighbours."""
    if not 1e-9 < largest < 1e3 or np.isinf(value):
        return f"{value:.3g}".replace("-", "−").replace("inf", "∞")
    digits = max(0, 1 - int(np.floor(np.log10(largest))))
    return f"{value:z.{digits}f} ± {max(error, 10.0**-digits):.{digits}f}".replace("-", "−")


def symbol(index: int) -> str:
    """An exponent's name. Its subscript is its index in the result, from 0."""
    return f"λ$_{{{index}}}$"
