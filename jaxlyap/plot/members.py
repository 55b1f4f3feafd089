"""Taking from a result what a figure needs: some of its orbits, and its clock."""

import copy
import dataclasses
import typing
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..analysis.display import percentile
from ..arguments import whole
from .look import blank

Member = int | tuple[int, ...] | None

#: The orbits from which a median and its band are taken, at most.
_MOST_ORBITS = 10_000
#: A state with more components than this is drawn as a chain of sites.
_MOST_COORDINATES = 8


def one(result: Any, member: Member) -> tuple[int, ...]:
    """The index of an orbit in the ensemble: `member`, or else the first that didn't fail."""
    ok = np.asarray(result.ok)
    if member is None:
        return tuple(map(int, np.unravel_index(ok.argmax(), ok.shape)))
    index = tuple(member) if isinstance(member, tuple | list) else (member,)
    if len(index) != ok.ndim or not all(-n <= whole(i, "member", -n) < n for i, n in zip(index, ok.shape, strict=True)):
        holds = f"an ensemble of shape {ok.shape}; give one index for each axis" if ok.ndim else "a single orbit"
        raise ValueError(f"member is {member!r}, but the result holds {holds}.")
    return tuple(map(int, index))


def picker(
    result: Any, member: Member, most: int = _MOST_ORBITS, *, failed: bool = False
) -> Callable[[Any], np.ndarray]:
    """A function that gives any per-orbit field along one axis, for the orbits that a figure shows.

    They are `member`, or at most `most`, spread over the ensemble. Those that failed are left out, unless `failed`.
    """
    ok = np.asarray(result.ok)
    numbers = np.arange(ok.size).reshape(ok.shape)
    chosen = np.ravel(numbers if member is None else numbers[one(result, member)])
    chosen = chosen[ok.ravel()[chosen] | failed]
    chosen = chosen[thinned(len(chosen), most)]
    return lambda field: np.asarray(field).reshape(ok.size, *np.shape(field)[ok.ndim :])[chosen]


def member_of(result: Any, member: Member, samples: slice = slice(None)) -> Any:
    """One orbit of a result, as a result of its own with NumPy's arrays, perhaps with only some of its samples."""
    index, orbit = one(result, member), copy.copy(result)
    for field in dataclasses.fields(result):
        value, annotated = getattr(result, field.name), (field.type, *typing.get_args(field.type))
        axes = next((kind.dim_str.split() for kind in annotated if hasattr(kind, "dim_str")), None)
        if axes is not None and value is not None:
            value = np.asarray(value)[index if axes[:1] == ["..."] else ()]
            object.__setattr__(orbit, field.name, value[samples] if "m" in axes[:2] else value)
    system = getattr(result, "system", None)
    if system is not None and system.shape:
        return orbit.of(system.member(index[-1] % system.shape[0]))
    return orbit


def thinned(count: int, most: int) -> slice:
    """Evenly spaced places among `count`, at most `most` of them."""
    return slice(None, None, max(1, -(-count // most)))


def nothing(ax: Axes, result: Any) -> Axes:
    """Mark axes on which nothing could be drawn."""
    ok = np.asarray(result.ok)
    if ok.all():
        return blank(ax, "nothing to draw")
    return blank(ax, "every orbit failed" if ok.ndim and not ok.any() else "the orbit failed")


def is_hamiltonian(result: Any) -> bool:
    return result.settings.get("kind") == "Hamiltonian"


def is_map(result: Any) -> bool:
    return result.settings.get("kind") == "Map"


def is_chain(length: int) -> bool:
    """Whether states of this length are better drawn site by site."""
    return length > _MOST_COORDINATES


def clock(result: Any) -> str:
    """The label of a time axis."""
    return "iteration" if is_map(result) else "time"


def elapsed(result: Any, times: np.ndarray | None = None) -> np.ndarray:
    """Times, by default the result's, counted from the end of its transient so that they suit a logarithmic axis."""
    settings, times = result.settings, np.asarray(result.times if times is None else times)
    return np.abs(times - settings.get("t0", 0)) - settings.get("transient", 0)


def swept(result: Any) -> tuple[str, np.ndarray] | None:
    """What varies along the ensemble's last axis, if anything does: its members' names, or a parameter."""
    if "part" in result.settings:
        return None
    if len(result.settings.get("names", ())) > 1:
        return "", np.array(result.settings["names"])
    for name in result.settings.get("swept", ()):
        values = np.asarray(result.parameters[name])
        if values.shape == np.shape(result.ok)[-1:] and np.isrealobj(values) and np.ptp(values) > 0:
            return name, values
    return None


def summarised(label: str, orbits: int) -> str:
    """An axis label that says what is shown of several orbits."""
    return f"{label}\n(median, and 10% to 90%)" if orbits > 1 else label


def curves(ax: Axes, x: np.ndarray, values: np.ndarray, colour: Any, label: str | None = None) -> None:
    """One orbit's curve, or the median of several, `(orbits, m)`, in a band from 10% to 90% of them."""
    middle = values[0]
    if len(values) > 1:
        low, middle, high = percentile(values, [10, 50, 90])
        ax.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
    ax.plot(x, middle, color=colour, label=label, marker="o" if len(x) == 1 else None)
