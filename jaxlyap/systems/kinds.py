"""The three kinds of system. Each is made from a function, or subclassed to make a model."""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..arguments import real_array
from ..tracing import mended
from .angles import Periods, periods
from .base import System


class _Kind(type(System)):  # type: ignore[misc]
    """Makes `Hamiltonian(H)` wrap a function, while a subclass's constructor takes that model's own fields alone."""

    def __call__(cls, *arguments: Any, **keywords: Any) -> Any:
        if cls in _WRAPPERS:
            return _WRAPPERS[cls](*arguments, **keywords)
        return super().__call__(*arguments, **keywords)


class _Wrapping(System, metaclass=_Kind):
    """Tells type checkers and editors what `Hamiltonian(H)`, `Flow(f)` and `Map(f)` take."""

    if TYPE_CHECKING:

        def __init__(
            self,
            function: Callable[..., Any],
            params: Any = None,
            *,
            driven: bool = False,
            wrap: Any = (),
            coordinates: Any = None,
        ) -> None: ...


class Hamiltonian(_Wrapping):
    """A Hamiltonian system. Its state is `(q, p)` joined, and its forces and Jacobians come from JAX.

    `Hamiltonian(H)` takes a function `H(q, p)` that returns a scalar: any callable, an `eqx.Module` too.
    With `params=`, any pytree, it is `H(q, p, params)`, and the parameters can be swept and differentiated.
    With `driven=True` the time comes first: `H(t, q, p)`. `wrap=` lists the components that are angles, or is
    `{index: period}`; they are kept in [0, period). `coordinates=` names the state's components.

    To write a model, subclass it, declare `parameter` fields and define `hamiltonian`.
    """

    @property
    def kind(self) -> type[System]:
        return Hamiltonian

    def formula(self, *arguments: Any) -> Any:
        return self.hamiltonian(*arguments)  # type: ignore[attr-defined]

    def arguments(self, x: Any, t: Any) -> tuple[Any, ...]:
        n = x.shape[0] // 2
        return (t, x[:n], x[n:]) if self.driven else (x[:n], x[n:])

    def value(self, q: Float[Array, " n"], p: Float[Array, " n"], t: Any) -> Float[Array, ""]:
        """H at one state, whether or not it is driven."""
        return self.formula(t, q, p) if self.driven else self.formula(q, p)

    def right_side(self, x: Float[Array, " N"], t: Any) -> Float[Array, " N"]:
        slope_q, slope_p = jax.grad(mended(self.value, reverse=True), (0, 1))(*jnp.split(x, 2), t)
        return jnp.concatenate([slope_p, -slope_q])

    def energy(self, x: ArrayLike, t: ArrayLike = 0.0) -> Float[Array, "..."]:
        """H at states `(..., N)`."""
        return self.each(lambda system, x, t: system.value(*jnp.split(x, 2), t), x, t)

    def length_fault(self, length: int) -> str:
        return ", but a Hamiltonian's state is (q, p), of even length" if length % 2 else ""


class Flow(_Wrapping):
    """An ordinary differential equation, dx/dt = f(x).

    `Flow(f)` takes `f(x)`; with `params=` it is `f(x, params)`, and with `driven=True` the time comes first.
    `wrap=` and `coordinates=` are as for a `Hamiltonian`. To write a model, subclass it, declare `parameter` fields and
    define `flow`.
    """

    @property
    def kind(self) -> type[System]:
        return Flow

    def formula(self, *arguments: Any) -> Any:
        return _as_vector(self.flow(*arguments))  # type: ignore[attr-defined]


class Map(_Wrapping):
    """A map, x' = f(x). Its times count iterations.

    `Map(f)` takes `f(x)`; with `params=` it is `f(x, params)`, and with `driven=True` the iteration's number comes
    first: a float, or an integer if `f` needs one, as for `data[n]`. `wrap=` and `coordinates=` are as for a
    `Hamiltonian`. To write a model, subclass it, declare `parameter` fields and define `map`.
    """

    @property
    def kind(self) -> type[System]:
        return Map

    def formula(self, *arguments: Any) -> Any:
        return self.counted(*arguments)[0]

    def counted(self, *arguments: Any) -> tuple[Any, bool]:
        """The next state, and whether the iteration's number had to be an integer. If it can't be, the state is NaN."""
        step = self.map  # type: ignore[attr-defined]
        try:
            return _as_vector(step(*arguments)), False
        except (TypeError, ValueError, IndexError) as error:
            if not self.driven or not re.search("int|float", str(error), re.IGNORECASE):
                raise
        n = jnp.asarray(arguments[0]).astype(int)
        value = _as_vector(step(n, *arguments[1:]))
        return jnp.where(n == arguments[0], value, np.nan) if eqx.is_array(value) else value, True


def _as_vector(value: Any) -> Any:
    """A list of components, or one number, as an array. Anything else is left for `freeze` to explain."""
    if isinstance(value, list | tuple):
        value = jnp.concatenate([jnp.atleast_1d(part) for part in value])
    return jnp.atleast_1d(value) if eqx.is_array_like(value) else value


class _Callable(eqx.Module):
    """A callable whose only leaves are numbers, so that a system can be an argument of a plain `jax.jit`."""

    numbers: Any
    rest: tuple[Any, ...] = eqx.field(static=True, repr=False)

    def __init__(self, function: Callable[..., Any]) -> None:
        self.numbers, rest = eqx.partition(function, lambda leaf: eqx.is_array(leaf) or isinstance(leaf, float))
        leaves, structure = jax.tree.flatten(rest)
        self.rest = (structure, *leaves)

    def whole(self) -> Callable[..., Any]:
        return eqx.combine(self.numbers, jax.tree.unflatten(self.rest[0], self.rest[1:]))


def _as_array(leaf: Any) -> Any:
    if isinstance(leaf, bool) or not isinstance(leaf, int | float | np.ndarray | np.generic):
        return leaf
    return jnp.asarray(real_array(leaf, "params") if np.asarray(leaf).dtype.kind == "f" else np.asarray(leaf))


def _names(given: Any) -> tuple[str, ...]:
    names = tuple(given) if isinstance(given, list | tuple) else ()
    if not names or not all(isinstance(name, str) and name for name in names) or len(set(names)) < len(names):
        raise ValueError(
            f"coordinates is {given!r}, but it must list a different name for each component: ('x', 'px')."
        )
    return names


class _FromFunction(System):
    function: _Callable
    params: Any
    driven: bool = eqx.field(default=False, static=True)
    wrap: Periods = eqx.field(default=(), static=True)
    coordinates: tuple[str, ...] | None = eqx.field(default=None, static=True)

    def __init__(
        self,
        function: Callable[..., Any],
        params: Any = None,
        *,
        driven: bool = False,
        wrap: Any = (),
        coordinates: Any = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"A {self.kind.__name__} is made from a function, but it was given {function!r}.")
        self.function = _Callable(function)
        self.params = jax.tree.map(_as_array, params)
        self.driven = bool(driven)
        self.wrap = periods(wrap)
        self.coordinates = None if coordinates is None else _names(coordinates)

    @property
    def name(self) -> str:
        function = self.function.whole()
        return getattr(function, "__name__", type(function).__name__)

    def __repr__(self) -> str:
        params = "" if self.params is None else f", params={eqx.tree_pformat(self.params, short_arrays=False)}"
        options = ", driven=True" * self.driven + f", wrap={dict(self.wrap)}" * bool(self.wrap)
        return f"{self.kind.__name__}({self.name}{params}{options})"

    def _call(self, *arguments: Any) -> Any:
        return self.function.whole()(*arguments, *(() if self.params is None else (self.params,)))


class _HamiltonianFunction(_FromFunction, Hamiltonian):
    def hamiltonian(self, *arguments: Any) -> Any:
        return self._call(*arguments)


class _FlowFunction(_FromFunction, Flow):
    def flow(self, *arguments: Any) -> Any:
        return self._call(*arguments)


class _MapFunction(_FromFunction, Map):
    def map(self, *arguments: Any) -> Any:
        return self._call(*arguments)


_WRAPPERS: dict[type, type] = {Hamiltonian: _HamiltonianFunction, Flow: _FlowFunction, Map: _MapFunction}
