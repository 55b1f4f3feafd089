"""Which systems can be run backwards."""

import jax
import jax.numpy as jnp
import numpy as np

from ....arguments import is_traced
from ....arrays import AnyArray, Flag, Parameters, PerMember, Scalar, State
from ....backends import brief_jit
from ....contexts import eagerly
from ....integrators import preimage
from ....systems import Frozen, Hamiltonian, Map, shortest
from .starts import Starts

_TRIED_MEMBERS, _TRIED_POINTS = 8, 4
#: A map's inverse is tried at points so far from its starts, beside their sizes.
_DISTANCES = np.repeat([0, 0.01, 0.1, 0.3, 1, 3], 16)


def check_reversible(title: str, system: Frozen, parameters: Parameters, x0: PerMember, t0: float) -> None:
    """Refuse a map, and a flow that changes volumes at or around its starts: its past leaves the attractor."""
    if system.kind is Hamiltonian:
        return
    advice = "Run a forward transient instead, and use the vectors where it ends."
    if system.kind is Map:
        raise ValueError(f"{title} has to run the orbit backwards here, which a map can't be. {advice}")
    if system.points:
        raise ValueError(f"{title} has to run the orbit backwards here, which a delay equation can't be. {advice}")
    if is_traced(system, parameters):
        raise ValueError(
            f"{title} has to run the orbit backwards here, and under jit, vmap or grad it can't check that a flow with "
            f"traced parameters keeps volumes. {advice}"
        )
    members = np.unique(np.linspace(0, len(x0) - 1, _TRIED_MEMBERS).astype(int))
    starts = np.ones((len(members), x0.shape[1]), x0.dtype) if is_traced(x0) else x0[members]
    noise = np.random.default_rng(0).normal(size=(_TRIED_POINTS, *starts.shape))
    points = (starts + 0.1 * noise * (np.abs(starts) + 0.1)).astype(x0.dtype)
    with eagerly():
        diagonals = np.asarray(_diagonals(system, [values[members] for values in parameters], points, t0))
    if (np.abs(diagonals.sum(-1)) > np.sqrt(np.finfo(x0.dtype).eps) * np.abs(diagonals).sum(-1)).any():
        raise ValueError(
            f"{title} has to run the orbit backwards here, but this flow is dissipative, so that would leave its "
            f"attractor. {advice}"
        )


@brief_jit
def _diagonals(system: Frozen, parameters: Parameters, points: AnyArray, t0: Scalar) -> AnyArray:
    def diagonal(own: Parameters, x: State) -> State:
        return jnp.diagonal(jax.jacfwd(system.member(own).right_side)(x, t0))

    return jax.vmap(jax.vmap(diagonal), (None, 0))(parameters, points)


def check_has_past(title: str, starts: Starts) -> None:
    """Refuse a delay equation, and a map that Newton's method doesn't undo at and around its starts."""
    if starts.system.points:
        raise ValueError(f"{title} can't run a delay equation backwards: a history doesn't fix its own past.")
    if starts.system.kind is not Map:
        return
    if is_traced((starts := starts.revealed()).system, starts.parameters):
        raise ValueError(
            f"{title} can't check that a map is invertible while jit or vmap hides its parameters. Use jl.sweep for "
            "many values, make the system outside the transform, or write the inverse as a map of its own."
        )
    system, parameters, x, t0 = starts.spread()
    noise = _DISTANCES[:, None, None] * np.random.default_rng(0).normal(size=(len(_DISTANCES), *x.shape))
    points = (x + noise * (np.abs(x) + 0.3)).astype(x.dtype)
    with eagerly():
        defined, found, same = map(np.asarray, _undone(system, parameters, points, t0 - 1))
    if (defined & found & ~same).any():
        raise ValueError(
            f"{title} can't run this map backwards: it isn't invertible, since it takes two states to the same one. "
            "If those differ by whole turns of an angle, declare that with wrap=."
        )
    if 2 * (defined & found).sum() < defined.sum():
        raise ValueError(
            f"{title} can't run this map backwards: Newton's method doesn't invert it. If it is invertible, write the "
            "inverse as a map of its own, and run that forwards."
        )


@brief_jit
def _undone(system: Frozen, parameters: Parameters, points: AnyArray, t: Scalar) -> tuple[AnyArray, ...]:
    """For each point: whether it has an image, whether a state with that image was found, and if it is the same."""

    def undone(own: Parameters, x: State) -> tuple[Flag, Flag, Flag]:
        member, x = system.member(own), system.wrapped(x)
        image = system.wrapped(member.right_side(x, t))
        back, found = preimage(member, t, image)
        error, size = jnp.abs(shortest(back - x, system.wrap)).max(), jnp.abs(x).max() + jnp.abs(image).max()
        return jnp.isfinite(image).all(), found & jnp.isfinite(error), error <= jnp.finfo(x.dtype).eps ** 0.3 * size

    return jax.vmap(jax.vmap(undone), (None, 0))(parameters, points)
