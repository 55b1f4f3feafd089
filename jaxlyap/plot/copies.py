"""The figure of the two-copy convergence test."""

from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes

from ..debugging import public
from .look import axes, colours, legend
from .members import Member, clock, curves, nothing, picker, summarised
from .rates import FEW


@public
def convergence(
    result: Any,
    *,
    direction: Literal["forward", "backward"] = "forward",
    subspaces: bool = False,
    member: Member = None,
    ax: Axes | None = None,
) -> Axes:
    """The distance between two copies of each vector, or of each subspace, with the fitted rate and the gap.

    An ensemble shows its medians, and 10% to 90%.
    """
    if direction not in ("forward", "backward"):
        raise ValueError(f"direction is {direction!r}, but it must be 'forward' or 'backward'.")
    ax, pick = axes(ax), picker(result, member)
    part = f"{direction}_subspace" if subspaces else direction
    distances = pick(getattr(result, f"{part}s" if subspaces else part))
    rates, gaps = pick(getattr(result, f"{part}_rates")), pick(getattr(result, f"{part}_gaps"))
    ax.set_xlabel(f"{clock(result)} in the {direction} pass")
    ax.set_ylabel(summarised("distance between two copies", len(distances)))
    if not distances.size:
        return nothing(ax, result)
    count, floor = distances.shape[-1], np.finfo(distances.dtype).eps / 4
    for i, colour in enumerate(colours(count)):
        name = f"span {','.join(map(str, result.settings['groups'][i]))}" if subspaces else f"vector {i}"
        rate, gap = np.median(rates[:, i]), np.median(gaps[:, i])
        name += f": rate {rate:.2g}, gap {gap:.2g}" if np.isfinite([rate, gap]).all() else ""
        values = np.maximum(distances[..., i], floor)
        curves(ax, np.asarray(result.times), values, colour, name if count <= FEW else None)
    ax.set(yscale="log", xmargin=0)
    legend(ax)
    return ax
