"""Compare the automatic Jacobian with differences, where the program gives cause to doubt it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ...arrays import Flag, Scalar, State
from ...systems import Map, Outline, System
from ...tracing import equations
from ..orbit import generic

#: Only through these can a program's derivative differ from the slope of its values, other than at a kink.
_DOUBTFUL = {"stop_gradient", "custom_jvp_call", "custom_vjp_call", "custom_linear_solve", "while"}
_DOUBTFUL |= {"round", "floor", "ceil", "reduce_precision", "bitcast_convert_type", "pure_callback"}


@functools.lru_cache(256)
def is_doubtful(outline: Outline) -> bool:
    """Whether a system's Jacobian could disagree with its equations."""

    def truncates(eqn: Any) -> bool:
        kinds = [getattr(atom.aval.dtype, "kind", "") for atom in (*eqn.invars, *eqn.outvars)]
        return eqn.primitive.name == "convert_element_type" and kinds in (["f", "i"], ["f", "u"])

    program = jax.tree.unflatten(outline.structure, outline.leaves).program
    return any(e.primitive.name in _DOUBTFUL or truncates(e) for e in equations(program.code.jaxpr))


def disagrees(system: System, t: Scalar, x: State, peak: State) -> Flag:
    """Whether, in some component, a difference forwards and one backwards agree with each other, but not with JAX.

    At a kink or a jump, and in round-off, the two don't agree, so nothing is concluded.
    """
    x, eps = lax.stop_gradient(x), jnp.finfo(x.dtype).eps
    v = eps**0.4 * generic(x) * peak
    value, slope = lax.stop_gradient(jax.jvp(lambda x: system.right_side(x, t), (x,), (v,)))
    ahead, behind = (lax.stop_gradient(system.right_side(x + s * v, t) - value) / s for s in (1, -0.37))
    apart = jnp.abs(slope - ahead)
    clear = (apart > 10 * jnp.abs(ahead - behind)) & (apart > 1e3 * eps * jnp.abs(value))
    # A change of exactly nothing may be round-off in a hidden sum, if the state is tiny.
    clear &= (ahead != 0) | (jnp.abs(slope) > 1e4 * eps)
    # Where the slope would change the value by much of itself, both differences may span teeth of a sawtooth, and be
    # alike by chance. A flow's value is that small at any equilibrium, so there a close agreement still counts.
    alike = system.kind is not Map and jnp.abs(ahead - behind) <= eps ** (1 / 3) * jnp.abs(ahead)
    clear &= (jnp.abs(slope) < 0.1 * jnp.abs(value)) | alike
    return (clear & (apart > 10 * eps**0.25 * jnp.abs(ahead))).any()
