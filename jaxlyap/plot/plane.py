"""The plane in which states are drawn: which of their components, under what names."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..arguments import as_listed, nearest, whole
from .look import typeset
from .members import clock, is_hamiltonian, is_map

Coordinate = int | str
Coordinates = Sequence[Coordinate] | Coordinate | None

#: Samples are joined by lines while a typical move between them is less than this share of their spread.
_CLOSE = 0.5


class Plane:
    """Two components of a result's states, or one against time. `shown` holds their indices.

    They are by default the first two; of three, the outer two, which show the classic attractors best.
    """

    def __init__(self, result: Any, coordinates: Coordinates, length: int) -> None:
        if coordinates is None:
            coordinates = [0, 2] if length == 3 else [0, 1][:length]
        given = [coordinates] if isinstance(coordinates, str | int | np.integer) else list(coordinates)
        if len(given) not in (1, 2):
            raise ValueError(f"coordinates is {coordinates!r}, but a figure shows one or two.")
        self.result, self.names = result, _names(result, length)
        self.shown = [_index(which, self.names, length) for which in given]

    def points(self, ax: Axes, times: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Label the axes, and return the points `(..., m, 2)` of states `(..., m, N)`."""
        labels = [typeset(self.names[index]) for index in self.shown]
        if len(self.shown) == 2:
            ax.set(xlabel=labels[0], ylabel=labels[1])
            return states[..., self.shown]
        ax.set(xlabel=clock(self.result), ylabel=labels[0])
        return np.stack(np.broadcast_arrays(times, states[..., self.shown[0]]), -1)

    def unwrapped(self, points: np.ndarray) -> np.ndarray:
        """The points with a gap wherever an angle wraps, so that no line crosses the figure."""
        periods = dict(self.result.settings.get("wrap") or ())
        limits = [np.inf, *(periods.get(index, np.inf) / 2 for index in self.shown)][-2:]  # time never wraps
        jumps = (abs(np.diff(points, axis=-2, prepend=points[..., :1, :])) > limits).any(-1, keepdims=True)
        return np.where(jumps, np.nan, points)

    def traces_path(self, states: np.ndarray) -> bool:
        """Whether lines between these samples would follow the orbit."""
        if is_map(self.result):
            return False
        values = states[..., self.shown]
        moves = np.linalg.norm(np.diff(values, axis=-2), axis=-1)
        if not np.isfinite(moves).any():
            return False
        spread = np.linalg.norm(np.nanstd(values.reshape(-1, len(self.shown)), axis=0))
        return bool(np.nanmedian(moves) < _CLOSE * spread)


def varying(result: Any, states: np.ndarray) -> list[int]:
    """The first two coordinates that vary among these states; for a Hamiltonian, a conjugate pair."""
    length = states.shape[-1]
    crossings = states[np.isfinite(states).all(-1)]
    spread = np.ptp(crossings, axis=0) if len(crossings) > 1 else np.ones(length)
    varies = spread > np.sqrt(np.finfo(states.dtype).eps) * spread.max()
    if is_hamiltonian(result):
        first = int((varies[: length // 2] & varies[length // 2 :]).argmax())
        return [first, first + length // 2]
    return np.argsort(~varies, kind="stable")[:2].tolist()


def with_past(result: Any) -> Any:
    """A delay equation's trajectory or section, with the delayed values as further components: x(t - τ)."""
    if getattr(result, "past", None) is None:
        return result
    states, past = np.asarray(result.states), np.asarray(result.past)
    own, count = _names(result, states.shape[-1]), past.shape[-2]
    delayed = [f"{name}(t - τ{i if count > 1 else ''})" for i in range(count) for name in own]
    joined = np.concatenate([states, past.reshape(*states.shape[:-1], -1)], -1)
    settings = type(result.settings)({**result.settings, "coordinates": own + delayed})
    return dataclasses.replace(result, states=joined, past=None, settings=settings)


def _names(result: Any, length: int) -> list[str]:
    """The names of a state's components: the model's own, else q0, q1, p0, p1 or x0, x1."""
    if result.settings.get("coordinates"):
        own = list(result.settings["coordinates"])
        return own + [f"{own[i % len(own)]}[-{i // len(own)}]" for i in range(len(own), length)]  # a history's points
    letters = "qp" if is_hamiltonian(result) else "x"
    count = length // len(letters)
    return [f"{letter}{i if count > 1 else ''}" for letter in letters for i in range(count)]


def _index(which: Coordinate, names: list[str], length: int) -> int:
    if isinstance(which, str):
        name = as_listed(which, names)
        if name not in names:
            raise ValueError(f"There is no coordinate {name!r}. {nearest(name, names)}")
        return names.index(name)
    if not -length <= whole(which, "A coordinate", -(2**31)) < length:
        raise ValueError(f"There is no coordinate {which}: the state's components are 0 to {length - 1}.")
    return int(which) % length
