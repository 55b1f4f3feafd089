"""A function of one member as machine code, which takes any number of members."""

import ctypes
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...contexts import uncollected
from ...tracing import scalar_cost
from ..ir.graph import Graph
from ..ir.translate import translate
from ..member import Traced
from . import cache, machine
from .module import Module, write_module

#: Programs whose vectors have up to this many elements hold them as scalars, and get their members in lanes.
_LONGEST_VECTOR = 24
#: If such a program comes to no more scalar operations than this, its matrices are scalars too, up to that size.
_MOST_OPERATIONS, _LARGEST_MATRIX = 20_000, 256
#: In any other program, an array that would fill a SIMD vector is left whole.
_LONGEST_AMONG_ARRAYS = 7
#: Fewer members than this run sooner one by one than in lanes, most of which would be idle.
FEWEST_IN_LANES = 3

_RUN = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)


def is_small(closed: Any, owned: Sequence[bool]) -> bool:
    """Whether a member's own vectors are all short."""
    vectors = (
        aval for aval, own in zip(closed.in_avals, owned, strict=True) if own and len(getattr(aval, "shape", ())) == 1
    )
    return all(aval.size <= _LONGEST_VECTOR for aval in vectors)


def lanes_for(traced: Traced, members: int) -> int:
    """How many of so many members are best run side by side. Raises `Declined` on a processor that has no kernels."""
    lanes = machine.host().lanes
    return lanes if members >= FEWEST_IN_LANES and is_small(traced.closed, traced.owned) else 1


def module_for(
    closed: Any, owned: Sequence[bool], lanes: int, processor: machine.Processor, *, brief: bool = False
) -> Module:
    """The assembly of a closed jaxpr. Raises `Declined` if there can be none."""
    if not is_small(closed, owned):
        graph = Graph(_LONGEST_AMONG_ARRAYS)
    elif scalar_cost(closed.jaxpr) > _MOST_OPERATIONS:
        graph = Graph(_LONGEST_VECTOR)
    else:
        graph = Graph(_LARGEST_MATRIX, spare_lanes=8 if lanes == 1 and not brief else 0)
    return write_module(translate(closed, graph), owned, lanes, processor, brief=brief)


class Kernel:
    """A closed jaxpr, compiled for this machine. Raises `Declined` if it can't be.

    Args:
        owned: for each argument, whether each member has its own.
        lanes: the members that run side by side.
        brief: whether it will run so briefly that its compiling matters most.
    """

    @uncollected()
    def __init__(self, closed: Any, owned: Sequence[bool], lanes: int = 1, *, brief: bool = False) -> None:
        self.lanes, self._owned = lanes, tuple(owned)
        self._arguments, self._results = list(closed.in_avals), list(closed.out_avals)
        processor, effort = machine.host(), 0 if brief else 1
        module = module_for(closed, owned, lanes, processor, brief=brief)
        #: The bytes of memory that a call needs; and a name that differs whenever the machine code does.
        self.memory = module.memory
        self.name = hashlib.sha256(f"{processor} {machine.versions()} {effort} {module.text}".encode()).hexdigest()
        self.code = machine.Loaded(cache.kept(self.name, lambda: machine.assemble(module.text, processor, effort)))
        self._run = _RUN(self.code.address("run"))

    def __call__(self, arguments: Sequence[Any], members: int) -> list[np.ndarray]:
        """The results of so many members. Other threads run meanwhile, and may call it too."""
        given = [np.asarray(value, aval.dtype, "C") for value, aval in zip(arguments, self._arguments, strict=True)]
        for array, aval, own in zip(given, self._arguments, self._owned, strict=True):
            if array.shape != ((members, *aval.shape) if own else aval.shape):
                raise ValueError(f"A kernel for {aval} was given an array of shape {array.shape}.")
        results = [np.empty((members, *aval.shape), aval.dtype) for aval in self._results]
        arrays = [*given, *results, np.empty(self.memory, np.uint8)]
        addresses = np.array([array.ctypes.data for array in arrays], np.uintp)
        if members:
            first = addresses.ctypes.data
            self._run(first, first + addresses.itemsize * len(given), int(addresses[-1]), members)
        return results
