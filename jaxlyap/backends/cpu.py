"""Choose the back end for a program on a CPU: all of it native if it can be, or else the parts that can."""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from . import xla
from .ir.graph import Declined
from .ir.translate import check, objection
from .member import Traced
from .native import ffi, machine
from .native.kernel import FEWEST_IN_LANES, Kernel, lanes_for
from .native.parts import has_parts, with_parts

#: From the leaves of the arguments and the number of members, the leaves of their results.
Compiled = Callable[[Sequence[Any], int], list[np.ndarray]]

#: With more numbers in a member, even the few hundred steps of a trial repay a thorough compiling.
_MOST_IN_BRIEF = 2**12


def size_class(members: int) -> int:
    """The fewest members that are run as so many are. Ensembles of one class share their programs."""
    return max(size for size in (1, FEWEST_IN_LANES, xla.FEWEST_IN_TILE) if size <= max(members, 1))


class Backend:
    """How a function of one member runs over an ensemble of about so many `members`. If `plain`, it is the reference.

    Unless it `vmaps`, XLA takes the members singly: under `vmap`, both sides of every branch are computed.

    Attributes:
        name: "native", "native+xla" or "xla".
        width: the members that run side by side.
    """

    def __init__(self, traced: Traced, members: int, *, plain: bool = False, vmaps: bool = True) -> None:
        self._traced, self._members, self._vmaps = traced, members, vmaps
        self.name, self.width = "xla", 1
        if plain:
            return
        try:
            self.name, self.width = "native", lanes_for(traced, members)
            check(traced.closed)
        except Declined as reason:
            self._leave_to_xla(reason)

    def _leave_to_xla(self, reason: Declined) -> None:
        logging.getLogger(__name__).debug("XLA runs the program, since %s.", str(reason))
        if machine.is_supported() and self._has_library_calls():
            self._traced = self._traced._replace(closed=with_parts(self._traced.closed))
        self.name = "native+xla" if has_parts(self._traced.closed.jaxpr) else "xla"
        self.width = xla.width_for(self._traced, self._members) if self._vmaps else 1

    def _has_library_calls(self) -> bool:
        return objection(self._traced.closed.jaxpr) is not None

    def compile(self, device: Any, *, brief: bool = False) -> Compiled:
        """For direct calls. A native program takes any number of members, and another at most `width`."""
        brief = brief and self._traced.carried <= _MOST_IN_BRIEF
        if self.name == "native":
            try:
                return Kernel(self._traced.closed, self._traced.owned, self.width, brief=brief)
            except Declined as reason:
                self._leave_to_xla(reason)
        return xla.Compiled(self._traced, self.width, device, brief=brief)

    def stage(self, leaves: Sequence[Any]) -> list[Any]:
        """The results of all the members, as part of a larger program."""
        if self.name == "native":
            try:
                return ffi.call(self._traced, leaves, self._members)
            except Declined as reason:
                self._leave_to_xla(reason)
        return xla.in_tiles(self._traced, leaves, self._members, self.width)
