"""A function frozen as it is now, identified by what it computes."""

import contextlib
import functools
import hashlib
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from ..contexts import eagerly, within_one_shard
from .derivatives.mending import mend
from .fallback import attempt
from .interpret import bind, equations
from .primitives import WITH_RULES
from .rewrites.indices import with_known_indices
from .rewrites.pairs import in_real_pairs
from .rewrites.products import without_small_products


class _Code:
    """A jaxpr and its integer constants (None for the others), equal to any other that does the same.

    `digest` is the same in any process. What no text can describe, such as a callback, is kept in `opaque` and
    compared as the object that it is.
    """

    def __init__(self, jaxpr: Any, fixed: list[Any], reverse: bool) -> None:
        self.jaxpr, self.fixed, self.reverse = mend(jaxpr, reverse=reverse), fixed, reverse
        self.opaque: list[Any] = []
        text = f"{_describe(jaxpr, self.opaque)}{_describe(fixed, self.opaque)}{_rules(jaxpr, self.opaque)}"
        self.digest = hashlib.sha256(text.encode()).hexdigest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, _Code) and (self.digest, self.reverse) == (other.digest, other.reverse)
        return same and self.opaque == other.opaque  # type: ignore[attr-defined]


class Program(eqx.Module):
    """A traced function of arrays, with the floating-point values that it closed over as leaves.

    `jax.jit` knows a function by its identity. It would run stale code after a global variable changed, and compile
    again for each new lambda. A `Program` is traced afresh and compared by content, so neither happens.

    It has forward derivatives wherever `mend` can give them, and with `reverse` a gradient too. Its complex
    arithmetic is done on real numbers.
    """

    code: _Code = eqx.field(static=True, repr=False)
    constants: list[Any]

    def __init__(self, f: Callable[..., Any], *examples: Any, reverse: bool = False) -> None:
        with within_one_shard():
            traced = jax.make_jaxpr(lambda *arguments: f(*arguments))(*examples)
            closed = attempt("known indices", lambda: with_known_indices(traced), lambda: traced)
            closed = _with_raw_keys(in_real_pairs(closed))
        fixed = [np.asarray(value) if _is_index(value) else None for value in closed.consts]
        self.code = _Code(closed.jaxpr, fixed, reverse)
        self.constants = [_as_array(value) for value in closed.consts if not _is_index(value)]

    def __call__(self, *arguments: Any) -> Any:
        return _evaluated(self, jax.tree.leaves(arguments))


@jax.jit
def _evaluated(program: Program, arguments: list[Any]) -> Any:
    """As a call, a model is traced and differentiated once, however many stages and loops evaluate it."""
    free = iter(program.constants)
    constants = [next(free) if value is None else value for value in program.code.fixed]
    (result,) = without_small_products(program.code.jaxpr, constants, *arguments)
    return result


def _as_array(value: Any) -> Any:
    """A concrete value stays so under `jit`."""
    if isinstance(value, jax.core.Tracer):
        return value
    with eagerly(tracers=False):
        return jax.numpy.asarray(value)


def is_key(value: Any) -> bool:
    """Whether a value is a typed random key, which NumPy can't hold."""
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def raw(value: Any) -> Any:
    """A typed random key as its integers, and anything else as it is."""
    if not is_key(value):
        return value
    with contextlib.nullcontext() if isinstance(value, jax.core.Tracer) else eagerly(tracers=False):
        return jax.random.key_data(value)


def _with_raw_keys(closed: Any) -> Any:
    """The same program, closed over the integers of its random keys."""
    if not any(map(is_key, closed.consts)):
        return closed

    def typed(value: Any, data: Any) -> Any:
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(value)) if is_key(value) else value

    data = list(map(raw, closed.consts))
    run = lambda *given: jax.core.eval_jaxpr(closed.jaxpr, list(map(typed, closed.consts, data)), *given)  # noqa: E731
    return jax.make_jaxpr(run)(*closed.in_avals)


def _is_index(value: Any) -> bool:
    return not isinstance(value, jax.core.Tracer) and getattr(jax.typeof(value).dtype, "kind", "") in ("b", "i", "u")


def _rules(jaxpr: Any, opaque: list[Any], depth: int = 2) -> list[Any]:
    """Text for the custom derivative rules in a jaxpr, which shows them only once it is differentiated."""
    texts: list[Any] = []
    for eqn in equations(jaxpr):
        if eqn.primitive.name in WITH_RULES:
            shapes = [atom.aval for atom in eqn.invars]
            # A rule may refuse a derivative that will never be asked of it.
            with contextlib.suppress(Exception):
                rule = jax.make_jaxpr(functools.partial(_derivative, eqn))(shapes)
                texts.append(_describe(rule, opaque, nested=True))
                texts.append(_rules(rule.jaxpr, opaque, depth - 1) if depth > 1 else [])
    return texts


def _derivative(eqn: Any, operands: list[Any]) -> Any:
    varying, rest = eqx.partition(operands, eqx.is_inexact_array)

    def call(varying: list[Any]) -> Any:
        return eqx.filter(bind(eqn, eqx.combine(varying, rest)), eqx.is_inexact_array)

    if eqn.primitive.name == "custom_jvp_call":
        return jax.jvp(call, (varying,), (varying,))
    results, pull = jax.vjp(call, varying)
    return pull(results)


def _describe(item: Any, opaque: list[Any], *, nested: bool = False, rule: bool = False) -> str:
    """Text that differs whenever two programs do, constants inside their calls and loops included.

    Objects that their text doesn't identify are added to `opaque`, unless they are part of a derivative `rule`.
    """
    if isinstance(item, ClosedJaxpr | Jaxpr):
        jaxpr: Any = getattr(item, "jaxpr", item)
        numbers: dict[Any, int] = {}

        def literal(value: Any) -> str:
            plain = np.isrealobj(value := raw(value)) and not np.ndim(value)
            return float(value).hex() if plain else _describe(np.asarray(value), opaque)

        def names(atoms: Any) -> list[Any]:
            return [literal(a.val) if isinstance(a, Literal) else numbers.setdefault(a, len(numbers)) for a in atoms]

        lines: list[Any] = [[(a.aval.shape, str(a.aval.dtype)) for a in (*jaxpr.constvars, *jaxpr.invars)]]
        lines.append(names((*jaxpr.constvars, *jaxpr.invars)))
        for eqn in jaxpr.eqns:
            ruled = eqn.primitive.name in WITH_RULES
            params = [
                (key, _describe(value, opaque, nested=True, rule=ruled)) for key, value in sorted(eqn.params.items())
            ]
            lines.append((eqn.primitive.name, names(eqn.invars), names(eqn.outvars), params))
        constants = getattr(item, "consts", []) if nested else []
        return f"{lines}{names(jaxpr.outvars)}{_describe(list(constants), opaque)}"
    if isinstance(item, tuple | list):
        return f"[{','.join(_describe(part, opaque, nested=nested, rule=rule) for part in item)}]"
    if isinstance(item, np.ndarray | jax.Array) and not isinstance(item, jax.core.Tracer):
        return f"{item.shape}{item.dtype}{hashlib.sha256(np.asarray(raw(item)).tobytes()).hexdigest()}"
    text = repr(item)
    if rule:  # its functions are new with every trace, and `_rules` describes what they do
        return type(item).__name__ if " at 0x" in text else text
    if callable(item) or " at 0x" in text:
        opaque.append(item)
    return re.sub(r" at 0x\w+", "", text)
