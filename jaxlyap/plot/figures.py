"""Which figure a result gets: on one pair of axes, or as an overview of several panels."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..debugging import public
from . import copies, indicators, orbits, periodic, rates, slopes, vectors
from .look import escaped
from .members import is_chain, one, swept

Panel = Callable[..., Axes]

_FIGURES: dict[str, Panel] = {
    "Trajectory": orbits.trajectory,
    "Section": orbits.section,
    "Spectrum": rates.spectrum,
    "Ftle": rates.ftle,
    "PeriodicOrbit": periodic.periodic_orbit,
    "Mean": rates.mean,
    "Instantaneous": vectors.instantaneous,
    "CLVs": vectors.clvs,
    "Convergence": copies.convergence,
    "Indicator": indicators.indicator,
    "ChaosMap": indicators.chaos_map,
    "Windowed": indicators.windowed,
    "Sensitivity": slopes.sensitivity,
    "Fit": slopes.fit,
}
#: For each number of panels, their places and the figure's size in inches.
_LAYOUTS = {1: ("a", (6.0, 4.8)), 2: ("ab", (9.0, 4.0)), 3: ("ba;ba;ba;bc;bc", (10.0, 5.4))}


@public
def draw(result: Any, *arguments: Any, **keywords: Any) -> Axes:
    """Draw any result with its own function. This is `result.plot()`."""
    return _FIGURES[_kind(result)](result, *arguments, **keywords)


def _kind(result: Any) -> str:
    for kind in type(result).__mro__:
        if kind.__name__ in _FIGURES:
            return kind.__name__
    raise TypeError(f"There is no figure of a {type(result).__name__}. Pass the result of a built-in analysis.")


@public
def overview(result: Any, *, figure: Figure | None = None, **keywords: Any) -> Figure:
    """A titled figure of a result, as the command draws it. Each keyword goes to the panels that take it."""
    panels = _panels(result, keywords.get("member"))
    taken = [keywords.keys() & inspect.signature(panel).parameters.keys() for panel in panels]
    for name in keywords.keys() - set().union(*taken):
        raise TypeError(f"The figure of a {type(result).__name__} takes no {name}.")
    if figure is None:
        from matplotlib import pyplot

        figure = pyplot.figure()
    figure.set_layout_engine("constrained", wspace=0.05)
    mosaic, size = _LAYOUTS[len(panels)]
    figure.set_size_inches(size)
    grid = figure.subplot_mosaic(mosaic)
    for panel, names, letter in zip(panels, taken, "abc", strict=False):
        panel(result, ax=grid[letter], **{name: keywords[name] for name in names})
    figure.suptitle(escaped(_title(result, keywords.get("member"))), wrap=True)
    return figure


def _panels(result: Any, member: Any) -> list[Panel]:
    kind = _kind(result)
    if kind == "Spectrum" and len(result.times) > 1 and not (swept(result) and member is None):
        return [rates.history, rates.exponents] if np.shape(result.exponents)[-1] > 1 else [rates.history]
    if kind == "CLVs":
        panels: list[Panel] = [rates.history] if result.vectors is None else [rates.history, vectors.clvs]
        if np.shape(result.exponents)[-1] > 1:
            panels.append(functools.partial(vectors.angles, histogram=True))
        return panels
    if kind == "PeriodicOrbit":
        return [periodic.periodic_orbit, periodic.multipliers]
    if kind == "Convergence":
        return [functools.partial(copies.convergence, direction=way) for way in ("forward", "backward")]
    return [_FIGURES[kind]]


def _title(result: Any, member: Any) -> str:
    settings, ok = result.settings, np.asarray(getattr(result, "ok", True))
    parts = [settings.get("system"), settings.get("surface")]
    if member is not None:
        parts.append(f"orbit {', '.join(map(str, one(result, member)))}")
    elif _kind(result) == "Mean":
        systems = f" in {ok.size:,} systems" if ok.ndim else ""
        parts.append(f"the mean of {np.sum(result.count):,} orbits{systems}")
    elif ok.ndim and _kind(result) != "ChaosMap":
        failed = "" if ok.all() else f", of which {np.count_nonzero(~ok):,} failed"
        parts.append(f"{ok.size:,} orbits{failed}")
        if _kind(result) == "CLVs" or (_kind(result) == "Trajectory" and is_chain(np.shape(result.states)[-1])):
            parts.append(f"along orbit {', '.join(map(str, one(result, None)))}")
    return "; ".join(filter(None, parts))
