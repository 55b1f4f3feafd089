"""What `linear=` means."""

import functools
import inspect
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..arguments import numeric_array
from ..arrays import State
from .layout import BadOutputError, Layout


def applied(linear: Any, layout: Layout, x: State) -> State:
    """Lx for a flat state, where L is a function, a diagonal or a matrix."""
    state = layout.shaped(x)
    if callable(linear):
        value = linear(state)
    else:
        array, size = jnp.asarray(numeric_array(linear, "linear")), state.size
        if array.dtype.kind == "c" and not layout.complex:
            raise BadOutputError("has a complex linear part, but a real state. Write complex=True.")
        if _broadcasts(array.shape, state.shape):
            value = array * state
        elif array.shape == (size,):
            value = array.reshape(state.shape) * state
        elif array.shape == (size, size):
            value = (array @ state.ravel()).reshape(state.shape)
        else:
            raise BadOutputError(
                f"has a linear part of shape {array.shape}, but for a state of shape {state.shape} it must be a "
                f"diagonal of that shape, a matrix {(size, size)}, or a function."
            )
    try:
        return layout._replace(shape=state.shape).returned(value, len(x))
    except BadOutputError as error:
        hint = " After an inverse FFT, take .real." if jnp.iscomplexobj(value) and not layout.complex else ""
        raise BadOutputError(f"has a linear part that {error}{hint}") from None


def _broadcasts(shape: tuple[int, ...], onto: tuple[int, ...]) -> bool:
    """A shape with fewer axes doesn't count, since it could be meant for any of them."""
    if len(shape) != len(onto):
        return not shape
    return all(size in (1, wanted) for size, wanted in zip(shape, onto, strict=True))


def size_of(linear: Any) -> int | None:
    """The number of components for which an array L is meant."""
    return np.shape(linear)[0] if eqx.is_array(linear) and np.ndim(linear) else None


def takes_params(function: Callable[..., Any]) -> bool:
    """Whether a linear function has a second argument."""
    try:
        inspect.signature(function).bind("x", "params")
    except (TypeError, ValueError):
        return False
    return True


@functools.cache
def flow_reads_linear(model: type) -> bool:
    """Whether a model's `flow`, or a method that it uses, names `linear`. It is then a part of the model like any
    other, such as a network's layer, and mustn't be added a second time."""

    def names(code: CodeType) -> Iterator[str]:
        yield from code.co_names
        for constant in code.co_consts:
            if isinstance(constant, CodeType):
                yield from names(constant)

    seen, waiting = {"flow"}, ["flow"]
    while waiting:
        name = waiting.pop()
        for member in (vars(base)[name] for base in model.__mro__ if name in vars(base)):
            code = getattr(inspect.unwrap(getattr(member, "fget", member)), "__code__", None)
            found = set(names(code)) - seen if code else set()
            seen |= found
            waiting += found
    return "linear" in seen
