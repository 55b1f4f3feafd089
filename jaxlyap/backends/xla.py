"""The reference back end: `vmap` and `jit` as they are. It also runs whatever the native one declines."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from ..tracing.derivatives.marks import SEED
from .member import Traced

#: XLA dispatches each operation on its own. So many members share that cost, if each has fewer than so many numbers.
_TILE, _MOST_CARRIED = 16, 1000
FEWEST_IN_TILE = _TILE // 2


def width_for(traced: Traced, members: int) -> int:
    """How many of so many members are best put under one `vmap` on a CPU."""
    is_small = traced.carried < _MOST_CARRIED and not traced.closed.effects
    return _TILE if members >= FEWEST_IN_TILE and is_small else 1


def tile(traced: Traced, leaves: Sequence[Any], width: int) -> list[Any]:
    """The results of `width` members. A single one gets no `vmap`, so that its branches stay branches."""

    def one(own: Sequence[Any]) -> list[Any]:
        return traced([leaf if part is None else part for leaf, part in zip(leaves, own, strict=True)])

    own = [leaf if is_own else None for leaf, is_own in zip(leaves, traced.owned, strict=True)]
    if width == 1:
        return [jax.numpy.asarray(result)[None] for result in one(jax.tree.map(lambda leaf: leaf[0], own))]
    try:
        return jax.vmap(one)(own)
    except NotImplementedError:  # a callback or a primitive of the user's has no rule for `vmap`
        return lax.map(one, own)


def in_tiles(traced: Traced, leaves: Sequence[Any], members: int, width: int) -> list[Any]:
    """The results of any number of members, a tile after another."""
    if members == width:
        return tile(traced, leaves, width)
    order = np.resize(np.arange(members), (-(-members // width), width))

    def one_tile(own: list[Any]) -> list[Any]:
        return tile(traced, [leaf if part is None else part for leaf, part in zip(leaves, own, strict=True)], width)

    tiles = lax.map(one_tile, [leaf[order] if own else None for leaf, own in zip(leaves, traced.owned, strict=True)])
    return [result.reshape(order.size, *result.shape[2:])[:members] for result in tiles]


class Compiled:
    """A program for tiles of a fixed width, on one device."""

    def __init__(self, traced: Traced, width: int, device: Any, *, brief: bool = False) -> None:
        self._owned, self._width = traced.owned, width
        leaves = [
            jax.ShapeDtypeStruct((width, *aval.shape) if own else aval.shape, aval.dtype, sharding=_sharding_on(device))
            for aval, own in zip(traced.closed.in_avals, traced.owned, strict=True)
        ]
        options = cpu_options(max(leaf.size for leaf in leaves)) | (_effort(1) if brief else {})
        lowered = jax.jit(lambda *leaves: tile(traced, leaves, width)).lower(*leaves)
        self._program = lowered.compile(options if device.platform == "cpu" else None)

    def __call__(self, leaves: Sequence[Any], members: int) -> list[np.ndarray]:
        """The results of up to a tile of members."""
        order = np.resize(np.arange(members), self._width)
        full = members == self._width
        given = (leaf[order] if own and not full else leaf for leaf, own in zip(leaves, self._owned, strict=True))
        return [np.asarray(result)[:members] for result in self._program(*given)]


def cpu_options(largest: int) -> dict[str, Any]:
    """Options for an outermost `jit` whose largest argument has this many elements.

    Processors without such wide vectors ignore the preference. Products of small matrices lose by being shared out.
    """
    return {"xla_cpu_prefer_vector_width": 512, "xla_cpu_multi_thread_eigen": largest > 2**16}


def _effort(level: int) -> dict[str, Any]:
    return {"xla_backend_optimization_level": level}


def hasty_jit(f: Callable[..., Any], level: int, **keywords: Any) -> Callable[..., Any]:
    """`jax.jit` for a program that runs so briefly that its compiling matters most. Level 0 optimises least."""
    hasty, plain = jax.jit(f, compiler_options=_effort(level), **keywords), jax.jit(f, **keywords)

    def jitted(*arguments: Any) -> Any:
        outermost = not inside_jit() and not any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(arguments))
        return (hasty if outermost else plain)(*arguments)

    return jitted


def _sharding_on(device: Any) -> Any:
    return (getattr(jax.sharding, "make_single_device_sharding", None) or jax.sharding.SingleDeviceSharding)(device)


def inside_jit() -> bool:
    """Whether operations on concrete values are being staged into a program."""
    return isinstance(SEED.bind(np.float32(0)), jax.core.Tracer)  # the cheapest operation that there is
