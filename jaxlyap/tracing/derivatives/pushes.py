"""Ways to a forward derivative. Each takes `f`, which returns its real results and its others, a point and tangents."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree

from ..interpret import interpret
from ..primitives import ELEMENTWISE

Function = Callable[[list[Any]], tuple[Any, Any]]

_LINEAR = {"add", "add_any", "sub", "neg", "convert_element_type", "select_n", "stop_gradient", "mul", "div"}
_NONLINEAR = (ELEMENTWISE - _LINEAR) | {"reduce_max", "reduce_min", "reduce_prod", "sort"}


def forward(f: Function, moved: list[Any], tangents: list[Any]) -> Any:
    """By JAX's own forward mode."""
    results, pushed, others = jax.jvp(f, (moved,), (tangents,), has_aux=True)
    return (results, others), pushed


def by_columns(f: Function, moved: list[Any], tangents: list[Any]) -> Any:
    """As a product with the whole Jacobian, which can be transposed however it was computed."""
    flat, unflatten = ravel_pytree(jax.tree.map(lambda x: (x.real, x.imag) if jnp.iscomplexobj(x) else (x,), tangents))

    def column(direction: Any) -> Any:
        return forward(
            f, moved, jax.tree.map(lambda _, p: lax.complex(*p) if p[1:] else p[0], moved, unflatten(direction))
        )

    results, columns = jax.vmap(column, out_axes=(None, -1))(jnp.eye(flat.size, dtype=flat.dtype))
    return results, jax.tree.map(lambda leaf: (leaf * flat.astype(leaf.dtype)).sum(-1), columns)


def by_transpose(f: Function, moved: list[Any], tangents: list[Any]) -> Any:
    """By the transpose of the backward derivative, which has to be plainly linear."""
    results, pull, others = jax.vjp(f, moved, has_aux=True)
    return (results, others), jax.linear_transpose(pull, results)((tangents,))[0]


def by_rows(f: Function, moved: list[Any], tangents: list[Any], *, mended: Callable[..., Any]) -> Any:
    """By a backward derivative for each result. It may loop or call back, but must not be plainly nonlinear."""
    results, pull, others = jax.vjp(f, moved, has_aux=True)
    (flat, unflatten), direction = ravel_pytree(results), ravel_pytree(tangents)[0]
    if jnp.iscomplexobj(flat) or jnp.iscomplexobj(direction) or _bends(jax.make_jaxpr(pull)(results)):
        raise TypeError("The backward rule isn't real and linear.")
    rows = jax.vmap(mended(lambda unit: ravel_pytree(pull(unflatten(unit)))[0]))(jnp.eye(flat.size, dtype=flat.dtype))
    return (results, others), unflatten((rows * direction).sum(-1).astype(flat.dtype))


def _bends(closed: Any) -> bool:
    """Whether a program's arguments meet a nonlinear operation outside its loops."""
    found = []

    def rule(eqn: Any, operands: list[Any]) -> list[bool]:
        name, moves = eqn.primitive.name, [value is True for value in operands]
        product = name in ("mul", "dot_general") and all(moves)
        found.append(product or (name == "div" and moves[1]) or (name in _NONLINEAR and any(moves)))
        return [any(moves)] * len(eqn.outvars)

    interpret(closed, [True] * len(closed.in_avals), rule)
    return any(found)
