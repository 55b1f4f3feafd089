"""The figures of a sensitivity and of a fit."""

from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..analysis.gradients.theta import named
from ..debugging import public
from .look import BLUE, PALE, axes, blank, colours, escaped, legend

#: More numbers than this aren't named one by one.
_MOST_NAMED = 8


@public
def sensitivity(result: Any, *, ax: Axes | None = None) -> Axes:
    """The gradient for each number in theta, with bars of one standard error."""
    ax, slopes = axes(ax), named(result.gradient)
    values, bars, few = list(slopes.values()), list(named(result.stderr).values()), len(slopes) <= _MOST_NAMED
    ax.set_ylabel("gradient from short windows (biased)" if result.settings["method"] == "windows" else "gradient")
    if not np.isfinite(values).any():
        return blank(ax, "the gradient is NaN")
    ax.axhline(0, color=PALE, linewidth=0.8)
    size, caps = (5, 3) if few else (2.5, 0)
    ax.errorbar(range(len(values)), values, bars, fmt="o", color=BLUE, markersize=size, capsize=caps)
    if few:
        ax.set_xticks(range(len(values)), list(map(escaped, slopes)))
        ax.set_xlim(-0.5, len(values) - 0.5)
    else:
        ax.set_xlabel("number in theta")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


@public
def fit(result: Any, show: Literal["loss", "exponents", "theta"] = "loss", *, ax: Axes | None = None) -> Axes:
    """The loss, the mean exponents or the numbers in theta, against the optimiser's step."""
    if show not in ("loss", "exponents", "theta"):
        raise ValueError(f"show is {show!r}, but it must be 'loss', 'exponents' or 'theta'.")
    ax, history = axes(ax), np.asarray(result.history)
    ax.set(xlabel="step", ylabel=show)
    if not np.isfinite(history).any():
        return blank(ax, "the loss is NaN")
    curves = {
        "loss": {"loss": history},
        "exponents": {f"exponent {i}": values for i, values in enumerate(np.asarray(result.exponents).T)},
        "theta": named(result.path, leading=1),
    }[show]
    for (name, values), colour in zip(curves.items(), colours(len(curves)), strict=True):
        label = escaped(name) if 1 < len(curves) <= _MOST_NAMED else None
        ax.plot(values, marker="o" if len(history) <= 50 else "", markersize=3, color=colour, label=label)
    if len(curves) == 1:
        ax.set_ylabel(escaped(*curves))
    if show == "loss" and history.max() > 10 * history.min() > 0:
        ax.set_yscale("log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(ax)
    return ax
