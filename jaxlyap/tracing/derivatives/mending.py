"""Give a program the derivatives and the batching that JAX lacks for some of its operations. No value changes."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.flatten_util import ravel_pytree

from ...arrays import AnyArray
from ..fallback import Declined
from ..interpret import Value, as_call, interpret, substituted
from ..primitives import ELEMENTWISE, AnyJaxpr, Equation, bind
from .marks import BACKWARDS_ONLY

#: An equation's operands or results, with None in the place of each that is left out.
Arrays = list[AnyArray | None]
#: An equation as a function of the operands that have tangents. It returns its real results, and then its others.
Function = Callable[[Arrays], tuple[Arrays, Arrays]]
#: Both kinds of results, and the tangents of the real ones.
Pushed = tuple[tuple[Arrays, Arrays], Arrays]

_LINEAR = {"add", "add_any", "sub", "neg", "convert_element_type", "select_n", "stop_gradient", "mul", "div"}
_NONLINEAR = (ELEMENTWISE - _LINEAR) | {"reduce_max", "reduce_min", "reduce_prod", "sort"}


def mended(f: Callable[..., Any], *, reverse: bool = False) -> Callable[..., Any]:
    """The same function of pytrees of arrays, after `mend`."""

    def call(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(lambda *given: f(*given), return_shape=True)(*arguments)
        results = jax.core.eval_jaxpr(mend(closed.jaxpr, reverse=reverse), closed.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def mend(jaxpr: AnyJaxpr, *, reverse: bool = False) -> AnyJaxpr:
    """A jaxpr that can be batched and differentiated forwards; with `reverse`, backwards through a `while` too."""
    pushes = {"custom_vjp_call": _by_backward_rule} | ({"while": _by_columns} if reverse else {})

    def lacks(eqn: Equation) -> bool:
        return eqn.primitive.name in pushes or _is_apply(eqn) or _is_unbatched(eqn)

    def replace(eqn: Equation) -> Equation:
        name = eqn.primitive.name
        if _is_unbatched(eqn):
            return eqn.replace(params=eqn.params | {"vmap_method": "sequential"})
        if _is_apply(eqn):
            return as_call(eqn, functools.partial(_applied, eqn))
        if name == "custom_jvp_call":  # its function lacked something, and so may its rule
            return as_call(eqn, _with_rule(eqn, functools.partial(_mended_push, _forward)))
        return as_call(eqn, _with_rule(eqn, pushes[name])) if name in pushes else eqn

    return substituted(jaxpr, lacks, replace)


def _is_apply(eqn: Equation) -> bool:
    return eqn.primitive.name == "scatter" and eqn.params["update_jaxpr"] is not None


def _is_unbatched(eqn: Equation) -> bool:
    return eqn.primitive.name == "pure_callback" and eqn.params["vmap_method"] is None


def _applied(eqn: Equation, x: AnyArray, indices: AnyArray, updates: AnyArray) -> list[AnyArray]:
    """`x.at[indices].apply(f)`, as `f` of every element, kept as often as the element is named."""
    params = eqn.params
    ones = jnp.ones(updates.shape, int)
    counts = lax.scatter_add(jnp.zeros(x.shape, int), indices, ones, params["dimension_numbers"], mode=params["mode"])
    f = jnp.vectorize(lambda v: jax.core.eval_jaxpr(params["update_jaxpr"], params["update_consts"], v, v)[0])

    def once(i: AnyArray, x: AnyArray) -> AnyArray:
        # The inner choice keeps a NaN of the other elements out of the gradient.
        return jnp.where(counts > i, f(jnp.where(counts > i, x, lax.stop_gradient(x))), x)

    return [once(0, x) if params["unique_indices"] else lax.fori_loop(0, math.prod(indices.shape[:-1]), once, x)]


def _with_rule(eqn: Equation, push: Callable[[Function, Arrays, Arrays], Pushed]) -> Callable[..., list[AnyArray]]:
    """An equation as a function whose forward derivative is by `push`."""
    call = jax.custom_jvp(lambda *operands: bind(eqn, operands))

    def rule(operands: Arrays, tangents: list[AnyArray]) -> tuple[Arrays, Arrays]:
        moves = [not isinstance(t, SymbolicZero) and t.dtype != jax.float0 for t in tangents]
        moved, fixed = eqx.partition(list(operands), moves)

        def real(moved: Arrays) -> tuple[Arrays, Arrays]:
            return eqx.partition(bind(eqn, eqx.combine(moved, fixed)), eqx.is_inexact_array)

        (results, others), pushed = push(real, moved, eqx.filter(list(tangents), moves))
        results = eqx.combine(results, others)
        return results, [zero_from_primal(r, True) if t is None else t for r, t in zip(results, pushed, strict=True)]

    call.defjvp(rule, symbolic_zeros=True)
    return call


def _mended_push(push: Callable[..., Pushed], f: Function, moved: Arrays, tangents: Arrays) -> Pushed:
    """A user's rule may itself use what JAX can't differentiate or batch."""
    return mended(functools.partial(push, f))(moved, tangents)


def _forward(f: Function, moved: Arrays, tangents: Arrays) -> Pushed:
    """By JAX's own forward mode."""
    results, pushed, others = jax.jvp(f, (moved,), (tangents,), has_aux=True)
    return (results, others), pushed


def _by_columns(f: Function, moved: Arrays, tangents: Arrays) -> Pushed:
    """As a product with the whole Jacobian, which can be transposed however it was computed."""
    flat, unflatten = ravel_pytree(jax.tree.map(lambda x: (x.real, x.imag) if jnp.iscomplexobj(x) else (x,), tangents))

    def joined(like: AnyArray, parts: tuple[AnyArray, ...]) -> AnyArray:
        return lax.complex(*parts) if jnp.iscomplexobj(like) else parts[0]

    def column(direction: AnyArray) -> Pushed:
        return _forward(f, moved, jax.tree.map(joined, moved, unflatten(direction)))

    results, columns = jax.vmap(column, out_axes=(None, -1))(jnp.eye(flat.size, dtype=flat.dtype))
    return results, jax.tree.map(lambda leaf: (leaf * flat.astype(leaf.dtype)).sum(-1), columns)


def _by_backward_rule(f: Function, moved: Arrays, tangents: Arrays) -> Pushed:
    """The cheapest way that works. A rule that gives no forward derivative still serves for a gradient."""
    for push in (_by_transpose, _by_rows):
        with contextlib.suppress(Declined):
            return _mended_push(push, f, moved, tangents)
    return _forward(f, moved, jax.tree.map(BACKWARDS_ONLY.bind, tangents))


def _by_transpose(f: Function, moved: Arrays, tangents: Arrays) -> Pushed:
    """By the transpose of the backward derivative, which has to be plainly linear."""
    results, pull, others = jax.vjp(f, moved, has_aux=True)
    try:
        return (results, others), jax.linear_transpose(pull, results)((tangents,))[0]
    except Exception as error:  # JAX refuses with errors of many types. `_by_rows` raises any that is the rule's own.
        raise Declined("the backward rule has no transpose") from error


def _by_rows(f: Function, moved: Arrays, tangents: Arrays) -> Pushed:
    """By a backward derivative for each result. It may loop or call back, but must not be plainly nonlinear."""
    results, pull, others = jax.vjp(f, moved, has_aux=True)
    (flat, unflatten), direction = ravel_pytree(results), ravel_pytree(tangents)[0]
    if _is_nonlinear(jax.make_jaxpr(pull)(results)) or jnp.iscomplexobj(flat) or jnp.iscomplexobj(direction):
        raise Declined("the backward rule isn't real and linear")
    row = mended(lambda unit: ravel_pytree(pull(unflatten(unit)))[0])
    try:
        rows = jax.vmap(row)(jnp.eye(flat.size, dtype=flat.dtype))
    except (NotImplementedError, ValueError) as error:  # from a primitive with no rule, or an ordered callback
        raise Declined("the backward rule can't be batched") from error
    return (results, others), unflatten((rows * direction).sum(-1).astype(flat.dtype))


def _is_nonlinear(closed: AnyJaxpr) -> bool:
    """Whether a program's arguments meet a nonlinear operation outside its loops."""
    found = []

    def rule(eqn: Equation, operands: list[Value]) -> list[bool]:
        name, moves = eqn.primitive.name, [value is True for value in operands]
        product = name in ("mul", "dot_general") and all(moves)
        found.append(product or (name == "div" and moves[1]) or (name in _NONLINEAR and any(moves)))
        return [any(moves)] * len(eqn.outvars)

    interpret(closed, [True] * len(closed.in_avals), rule)
    return any(found)
