"""Give a program the derivatives and the batching that JAX lacks for some of its operations. No value changes."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.extend.core.primitives import closed_call_p

from ..fallback import attempt
from ..interpret import bind, equations
from .marks import BACKWARDS_ONLY
from .pushes import Function, by_columns, by_rows, by_transpose, forward

Push = Callable[[Function, list[Any], list[Any]], Any]


def mended(f: Callable[..., Any], *, reverse: bool = False) -> Callable[..., Any]:
    """The same function of pytrees of arrays, after `mend`."""

    def call(*arguments: Any) -> Any:
        closed, shapes = jax.make_jaxpr(lambda *given: f(*given), return_shape=True)(*arguments)
        results = jax.core.eval_jaxpr(mend(closed.jaxpr, reverse=reverse), closed.consts, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def mend(jaxpr: Any, *, reverse: bool = False) -> Any:
    """A jaxpr that can be batched and differentiated forwards; with `reverse`, backwards through a `while` too."""

    def lacks(eqn: Any) -> bool:
        name = eqn.primitive.name
        return name == "custom_vjp_call" or _is_apply(eqn) or _is_unbatched(eqn) or (reverse and name == "while")

    def inside(item: Any) -> Any:
        if isinstance(item, ClosedJaxpr | Jaxpr):
            bare: Any = getattr(item, "jaxpr", item)
            if not any(map(lacks, equations(bare))):
                return item
            new = bare.replace(eqns=list(map(equation, bare.eqns)))
            return ClosedJaxpr(new, item.consts) if isinstance(item, ClosedJaxpr) else new
        if isinstance(item, tuple) and any(map(operator.is_not, parts := list(map(inside, item)), item)):
            return tuple(parts) if type(item) is tuple else type(item)(*parts)
        return item

    def equation(eqn: Any) -> Any:
        name, params = eqn.primitive.name, {key: inside(value) for key, value in eqn.params.items()}
        changed = any(params[key] is not value for key, value in eqn.params.items())
        eqn = eqn.replace(params=params | ({"vmap_method": "sequential"} if _is_unbatched(eqn) else {}))
        if _is_apply(eqn):
            return _replaced(eqn, functools.partial(_applied, eqn))
        if name == "custom_vjp_call":
            return _replaced(eqn, _with_rule(eqn, _by_backward_rule))
        if name == "custom_jvp_call" and changed:
            return _replaced(eqn, _with_rule(eqn, _by_forward_rule))
        return _replaced(eqn, _with_rule(eqn, by_columns)) if reverse and name == "while" else eqn

    return attempt("the derivatives that JAX lacks", lambda: inside(jaxpr), lambda: jaxpr)


def _is_apply(eqn: Any) -> bool:
    return eqn.primitive.name == "scatter" and eqn.params["update_jaxpr"] is not None


def _is_unbatched(eqn: Any) -> bool:
    return eqn.primitive.name == "pure_callback" and eqn.params["vmap_method"] is None


def _replaced(eqn: Any, f: Callable[..., list[Any]]) -> Any:
    closed = jax.make_jaxpr(f)(*(atom.aval for atom in eqn.invars))
    return eqn.replace(primitive=closed_call_p, params={"call_jaxpr": closed})


def _applied(eqn: Any, x: Any, indices: Any, updates: Any) -> list[Any]:
    """`x.at[indices].apply(f)`, as `f` of every element, kept as often as the element is named."""
    params = eqn.params
    ones = jnp.ones(updates.shape, int)
    counts = lax.scatter_add(jnp.zeros(x.shape, int), indices, ones, params["dimension_numbers"], mode=params["mode"])
    f = jnp.vectorize(lambda v: jax.core.eval_jaxpr(params["update_jaxpr"], params["update_consts"], v, v)[0])

    def once(i: Any, x: Any) -> Any:
        # The inner choice keeps a NaN of the other elements out of the gradient.
        return jnp.where(counts > i, f(jnp.where(counts > i, x, lax.stop_gradient(x))), x)

    return [once(0, x) if params["unique_indices"] else lax.fori_loop(0, math.prod(indices.shape[:-1]), once, x)]


def _with_rule(eqn: Any, push: Push) -> Callable[..., list[Any]]:
    """An equation as a function whose forward derivative is by `push`."""
    call = jax.custom_jvp(lambda *operands: bind(eqn, operands))

    def rule(operands: Any, tangents: Any) -> Any:
        moves = [not isinstance(t, SymbolicZero) and t.dtype != jax.float0 for t in tangents]
        moved, fixed = eqx.partition(list(operands), moves)

        def real(moved: list[Any]) -> Any:
            return eqx.partition(bind(eqn, eqx.combine(moved, fixed)), eqx.is_inexact_array)

        (results, others), pushed = push(real, moved, eqx.filter(list(tangents), moves))
        results = eqx.combine(results, others)
        return results, [zero_from_primal(r, True) if t is None else t for r, t in zip(results, pushed, strict=True)]

    call.defjvp(rule, symbolic_zeros=True)
    return call


def _by_forward_rule(f: Function, moved: list[Any], tangents: list[Any]) -> Any:
    """The user's rule may lack what its function does."""
    return mended(functools.partial(forward, f))(moved, tangents)


def _by_backward_rule(f: Function, moved: list[Any], tangents: list[Any]) -> Any:
    """A rule that gives no forward derivative still serves for a gradient."""

    def by(push: Push) -> Callable[[], Any]:
        return lambda: mended(functools.partial(push, f))(moved, tangents)

    def backwards_only() -> Any:
        results, pull, _ = jax.vjp(f, moved, has_aux=True)
        jax.eval_shape(pull, results)  # raises the rule's own error, if it has one
        return forward(f, moved, jax.tree.map(BACKWARDS_ONLY.bind, tangents))

    rows = by(functools.partial(by_rows, mended=mended))
    return attempt("a rule's transpose", by(by_transpose), lambda: attempt("a rule's rows", rows, backwards_only))
