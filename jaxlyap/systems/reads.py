"""Refuse the times at which a driven system reads past the end of its data. JAX would repeat the last entry."""

import functools
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from ..arguments import is_traced
from ..arrays import AnyArray, Integer, Parameters, Scalar
from ..contexts import eagerly
from ..precision import widest_float
from ..tracing import overrun
from .kinds import Map

if TYPE_CHECKING:
    from .frozen import Frozen

#: The times that are tried at once. Of a longer run than so many blocks, the start and an even sample are tried.
#: Both only bound what the check costs.
_BLOCK, _MOST_BLOCKS = 2**12, 2**8
#: A flow's last time is tried this share of a step early: data for [0, T) will do for a run to T.
_EARLY = 1e-3


def check_reads(system: "Frozen", parameters: Parameters, first: float, last: float, dt: float) -> None:
    """Raise if any member reads outside an array in the steps from `first` to `last`, at an index set by the time."""
    traced, known = eqx.partition((system, parameters), is_traced)
    leaves, structure = jax.tree.flatten(traced)
    unknown = structure, tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    with eagerly(tracers=False):
        if _overruns.eval_shape(unknown, known, jax.ShapeDtypeStruct((_BLOCK,), widest_float())) is None:
            return
        known = jax.device_put(known)
        times = _times(first, round((last - first) / dt), dt, system.kind is Map)
        for start in range(0, len(times), _BLOCK):
            block = np.resize(times[start : start + _BLOCK], _BLOCK)
            lengths = np.asarray(_overruns(unknown, known, block))
            if lengths.any():
                i, name = np.flatnonzero(lengths)[0], "n" if system.kind is Map else "t"
                raise ValueError(
                    f"At {name} = {block[i]:.10g} the system reads outside an array of length {lengths[i]}, which JAX "
                    f"would let pass, and this run goes on to {name} = {last:.10g}, counting t0 and any transient. "
                    "Shorten the run, or say what lies beyond the data: data[i % len(data)] repeats it, and "
                    "data[jnp.minimum(i, len(data) - 1)] holds its last value."
                )


def _times(first: float, steps: int, dt: float, whole: bool) -> np.ndarray:
    """A map's iterations; or the middles of a flow's steps, and its two ends."""
    most = _BLOCK * _MOST_BLOCKS
    places = np.append(np.arange(min(steps, most)), np.linspace(most, steps - 1, most if steps > most else 0).round())
    early = min(0.5, _EARLY + 8 * np.finfo(widest_float()).eps * (abs(first / dt) + steps))
    places = places if whole else np.concatenate([[early], places + 0.5, [steps - early]])
    return (first + places * dt).astype(widest_float())


@functools.partial(jax.jit, static_argnums=0)
def _overruns(unknown: tuple[Any, Any], known: tuple["Frozen", Parameters], times: AnyArray) -> AnyArray | None:
    """The length that any member overruns at each time, or 0. None if there can be no overrun.

    The system and its members' parameters come in two halves: those with values, and the flattened shapes of the rest.
    """
    (system, parameters), (rest, other_parameters) = known, jax.tree.unflatten(*unknown)
    others = jax.tree.map(lambda like: jax.ShapeDtypeStruct(like.shape[1:], like.dtype), other_parameters)

    def formula(known: tuple[Any, ...], unknown: tuple[Any, ...]) -> AnyArray:
        frozen, own = eqx.combine(known[1:], unknown[1:])
        member = frozen.member(own)
        return member.formula(*member.arguments(unknown[0], known[0]))

    def of_member(t: Scalar, own: Parameters) -> Integer | None:
        return overrun(formula, (t, system, own), (system.state, rest, others))

    def at(t: Scalar) -> Integer | None:
        if not jax.tree.leaves(parameters):
            return of_member(t, parameters)
        return jax.tree.map(jax.numpy.max, jax.vmap(of_member, (None, 0))(t, parameters))

    return jax.lax.map(at, times)
