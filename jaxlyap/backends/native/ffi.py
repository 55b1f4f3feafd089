"""Native kernels inside XLA's programs, by `jax.ffi`: whole loops, or the parts between library calls."""

import ctypes
import functools
import logging
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from .. import xla
from ..ir.graph import Declined
from ..member import Traced
from .kernel import Kernel, lanes_for

#: XLA keeps a target's address for good, so its machine code must stay too.
_REGISTERED: dict[str, Any] = {}
_HANDLER = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)


def call(traced: Traced, leaves: Sequence[Any], members: int) -> list[Any]:
    """The results of so many members, inside a program for the CPU. Raises `Declined` if there can be no kernel."""
    kernel = _kernel(traced.closed, traced.owned, lanes_for(traced, members))
    target = f"jaxlyap_{kernel.name}"
    if target not in _REGISTERED:
        _REGISTERED[target] = kernel.code
        jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(_HANDLER(kernel.code.address("handler"))), platform="cpu")
    results = [jax.ShapeDtypeStruct((members, *aval.shape), aval.dtype) for aval in traced.closed.out_avals]
    memory = jax.ShapeDtypeStruct((kernel.memory,), np.uint8)
    return list(jax.ffi.ffi_call(target, [*results, memory])(*leaves))[:-1] if results else []


@functools.lru_cache(64)
def _kernel(closed: Any, owned: tuple[bool, ...], lanes: int) -> Kernel:
    return Kernel(closed, owned, lanes)


def _shapes(*avals: Any, part: Any, owned: tuple[bool, ...] | None) -> list[Any]:
    if owned is None:
        return list(part.closed.out_avals)
    members = avals[owned.index(True)].shape[0]
    return [jax.core.ShapedArray((members, *aval.shape), aval.dtype) for aval in part.closed.out_avals]


def _batch(leaves: Sequence[Any], axes: Sequence[int | None], *, part: Any, owned: None) -> tuple[Any, list[int]]:
    leading = [leaf if axis is None else jnp.moveaxis(leaf, axis, 0) for leaf, axis in zip(leaves, axes, strict=True)]
    results = PART.bind(*leading, part=part, owned=tuple(axis is not None for axis in axes))
    return results, [0] * len(results)


def _run(*leaves: Any, part: Any, owned: tuple[bool, ...] | None) -> list[Any]:
    if owned is None:
        return [result[0] for result in _run(*(leaf[None] for leaf in leaves), part=part, owned=(True,) * len(leaves))]
    traced, members = Traced(part.closed, owned), len(leaves[owned.index(True)])
    try:
        return call(traced, leaves, members)
    except Declined as reason:
        logging.getLogger(__name__).debug("XLA runs a part of the program, since %s.", str(reason))
        return xla.tile(traced, leaves, members)


#: A `part` of a finished program, which is to be a kernel. Under one `vmap`, the `owned` operands get an axis in front.
PART = Primitive("native_part")
PART.multiple_results = True
PART.def_abstract_eval(_shapes)
batching.primitive_batchers[PART] = _batch
mlir.register_lowering(PART, mlir.lower_fun(_run))
