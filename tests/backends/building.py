"""Compile a jaxpr with any of the compiler's settings, and run it in memory that shows its misuse."""

import ctypes
from typing import NamedTuple

import jax
import numpy as np

from jaxlyap.backends.ir.graph import Graph
from jaxlyap.backends.ir.translate import translate
from jaxlyap.backends.native import machine
from jaxlyap.backends.native.module import write_module

_RUN = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64)
#: As an index this is far outside any array, and as a real it is huge.
_LITTER, _MARGIN = 0x7B, 256


class Build(NamedTuple):
    """The settings that choose among the compiler's paths."""

    longest: int
    lanes: int = 1
    chunk: int = 8
    spare: int = 0
    written_out: int = 1
    effort: int = 0


def traced(function, arguments, owned):
    """The jaxpr of one member."""
    return jax.make_jaxpr(function)(*(x[0] if own else x for x, own in zip(arguments, owned, strict=True)))


def compiled(closed, owned, build):
    """A function of the arguments and the number of members."""
    host = machine.host()
    graph = Graph(build.longest, spare_lanes=build.spare, longest_written_out=build.written_out)
    pretended = host._replace(features="+avx512f" if build.chunk == 8 else "")
    module = write_module(translate(closed, graph), owned, build.lanes, pretended)
    return runner(closed, module, machine.assemble(module.text, host, build.effort))


def runner(closed, module, code):
    """The results and the kernel's memory begin full of litter, and nothing beside them may be written."""
    loaded = machine.Loaded(code)

    def run(arguments, members):
        given = [np.array(x, aval.dtype, order="C") for x, aval in zip(arguments, closed.in_avals, strict=True)]
        before = [x.tobytes() for x in given]
        sizes = [members * aval.size * aval.dtype.itemsize for aval in closed.out_avals] + [module.memory]
        blocks = [np.full(size + 2 * _MARGIN, _LITTER, np.uint8) for size in sizes]
        addresses = np.array([x.ctypes.data for x in given] + [x.ctypes.data + _MARGIN for x in blocks], np.uintp)
        first = addresses.ctypes.data
        _RUN(loaded.address("run"))(first, first + addresses.itemsize * len(given), int(addresses[-1]), members)
        assert all((block[:_MARGIN] == _LITTER).all() and (block[-_MARGIN:] == _LITTER).all() for block in blocks)
        assert [x.tobytes() for x in given] == before
        pairs = zip(blocks, closed.out_avals, strict=False)
        return [block[_MARGIN:-_MARGIN].view(aval.dtype).reshape(members, *aval.shape) for block, aval in pairs]

    return run


def quickly(function):
    """`jax.jit`, with little of the optimization on which XLA spends most of its time."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def by_xla(function, arguments, owned):
    results = quickly(jax.vmap(function, [0 if own else None for own in owned]))(*arguments)
    return [np.asarray(result) for result in jax.tree.leaves(results)]


def assert_as_xla(function, arguments, builds, owned=None):
    """Exactly, so the data must leave nothing to round."""
    owned = owned or [True] * len(arguments)
    closed, expected = traced(function, arguments, owned), by_xla(function, arguments, owned)
    for build in builds:
        results = compiled(closed, owned, build)(arguments, len(expected[0]))
        for number, (result, wanted) in enumerate(zip(results, expected, strict=True)):
            np.testing.assert_array_equal(result, wanted, f"result {number} of {build}", strict=True)
