"""Which system each orbit of a result belongs to, so that a display never pools different ones."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np


class Systems:
    """The systems of a result: those of a sweep, a stack or a file of names, and those that `vmap` has added."""

    def __init__(self, result: Any) -> None:
        settings, ok = result.settings, np.asarray(result.ok)
        self._names = settings.get("names") or settings.get("labels") or ()
        mapped = _mapped_axes(result)
        copies = math.prod(ok.shape[:mapped])
        #: Each parameter, with one leading axis for the copies that `vmap` made.
        self._values = values = {
            name: np.reshape(np.asarray(value), (copies, *np.shape(value)[mapped:]))
            for name, value in result.parameters.items()
            if np.shape(value)[:mapped] == ok.shape[:mapped]
        }
        self._swept = [name for name in settings.get("swept", ()) if np.ndim(values.get(name, 0)) > 1]
        self._mapped = [name for name, value in values.items() if (value[1:] != value[:1]).any()]
        #: A parameter's values in order. They are sorted once, since a mean's table labels every system.
        self._distinct = functools.cache(lambda name: np.unique(values[name]))
        self._size = len(self._names) or (values[self._swept[0]].shape[1] if self._swept else 1)
        if "part" not in settings and ok.shape[-1:] != (self._size,):
            self._size, self._names, self._swept = 1, (), []
        copies = copies if self._mapped else 1
        self.count = copies * self._size
        # Systems vary along the last axis, in which one process's part may begin anywhere.
        orbits, first = np.arange(ok.size).reshape(ok.shape), settings["part"][2] if "part" in settings else 0
        self._numbers = orbits // max(1, ok.size // copies) * self._size + (first + orbits) % self._size

    def orbits(self, number: int) -> np.ndarray:
        """Which orbits are this system's."""
        return self._numbers == number

    def label(self, number: int) -> dict[str, str]:
        """What tells a system from the others: its name, the numbers in which they differ, or its place."""
        copy, place = divmod(number, self._size)
        values = {name: self._values[name][copy] for name in self._mapped}
        values |= {name: self._values[name][copy, place] for name in self._swept}
        longest = 1 if self._names else 3
        cells = {name: _numbers(value, self._distinct(name)) for name, value in values.items() if value.size <= longest}
        if self._names:
            return {"name": self._names[place]} | {name: cells[name] for name in cells if name in self._mapped}
        return cells if cells and len(cells) == len(values) else {"system": str(number)} | cells

    def ranges(self) -> list[str]:
        """The span of each number that differs among the systems."""
        values = {name: self._values[name] for name in (*self._mapped, *self._swept)}
        return [
            f"{name} from {_span(axis)}"
            for name, axis in values.items()
            if axis.ndim == 1 + (name in self._swept) and axis.size and axis.min() < axis.max()
        ]


def _mapped_axes(result: Any) -> int:
    """The axes that `vmap` has put in front of every field. They show on one that the orbits share."""
    for field in dataclasses.fields(result):
        axes = getattr(field.type, "dim_str", "...")
        if "..." not in axes and "*" not in axes and getattr(result, field.name) is not None:
            return int(np.clip(np.ndim(getattr(result, field.name)) - len(axes.split()), 0, np.ndim(result.ok)))
    return 0


def _span(values: np.ndarray) -> str:
    ends = np.array([values.min(), values.max()])
    return " to ".join(_numbers(end, ends) for end in ends)


def _numbers(value: np.ndarray, among: np.ndarray) -> str:
    text = ", ".join(f"{x:.{_digits(x, among)}g}" for x in np.ravel(value).tolist())
    return f"[{text}]" if value.ndim else text


def _digits(x: float, among: np.ndarray) -> int:
    """Six, or as many as tell a number from its neighbours `among` these, which are distinct and sorted."""
    place = int(np.searchsorted(among, among.dtype.type(x)))
    gaps = np.abs(among[max(place - 1, 0) : place + 2].astype(complex) - x)
    gap = gaps[gaps > 0].min(initial=np.inf)
    return min(17, math.ceil(math.log10(abs(x) / gap)) + 1) if gap < 1e-5 * abs(x) else 6
