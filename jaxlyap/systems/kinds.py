"""Hamiltonians, flows and maps. Each is made from a function, or subclassed to make a model."""

import dataclasses
import inspect
import math
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..arguments import check_call, numeric_array, real_array
from ..arrays import AnyArray, Scalar, State
from ..debugging import public
from ..errors import warn
from ..precision import widest_float
from ..tracing import mended
from .angles import Periods, periods
from .base import System, shown
from .layout import Layout, checked_shape
from .linear import applied, flow_reads_linear, size_of, takes_params

#: For each kind, the class that `Kind(function)` makes.
WRAPPERS: dict[type, Any] = {}


class _Kind(type(System)):  # type: ignore[misc]
    """Makes `Hamiltonian(H)` wrap a function, while a subclass's constructor takes that model's own fields alone."""

    def __new__(cls, name: str, bases: tuple[type, ...], namespace: dict[str, Any], **keywords: Any) -> Any:
        # A system's own `shape` is that of a batch.
        if "shape" in namespace and "shape" not in namespace.get("__annotations__", ()):
            namespace = {"state_shape" if key == "shape" else key: value for key, value in namespace.items()}
        return super().__new__(cls, name, bases, namespace, **keywords)

    @property
    def __signature__(cls) -> inspect.Signature:
        """What the constructor takes, for help and completion."""
        wrapper = WRAPPERS.get(cls)
        given = list(inspect.signature((wrapper or cls).__init__).parameters.values())[1:]  # type: ignore[misc]
        if wrapper:
            named = {p.name: p for p in given if p.kind is not p.VAR_KEYWORD}
            shared = list(inspect.signature(FromFunction.__init__).parameters.values())[1:]
            given = [*named.values(), *(p for p in shared if p.name not in named)]
            given = [p for p in given if p.name not in wrapper._refused]
        return inspect.Signature([p.replace(annotation=p.empty) for p in given])

    @public
    def __call__(cls, *arguments: Any, **keywords: Any) -> Any:
        if cls in WRAPPERS:
            check_call(cls.__name__, cls.__signature__, arguments, keywords, WRAPPERS[cls]._refused)
            return WRAPPERS[cls](*arguments, **keywords)
        if any(field.name == "shape" for field in dataclasses.fields(cls)):
            raise TypeError(f"{cls.__name__} has a field called shape. For its state's shape, call it state_shape.")
        try:
            return super().__call__(*arguments, **keywords)
        except TypeError:
            if not issubclass(cls, FromFunction):
                check_call(cls.__name__, inspect.signature(cls), arguments, keywords, ())
            raise


class Kind(System, metaclass=_Kind):
    """What the kinds share: how their states are laid out, and for type checkers, what `Flow(f)` and the like take."""

    if TYPE_CHECKING:

        def __init__(
            self,
            function: Callable[..., Any],
            params: Any = None,
            *,
            driven: bool = False,
            wrap: Any = (),
            coordinates: Any = None,
            shape: Any = None,
            complex: bool = False,
            linear: Any = None,
        ) -> None: ...

    @property
    def state_layout(self) -> Layout:
        return Layout(checked_shape(getattr(self, "state_shape", None)), getattr(self, "complex", False) is True)

    def flat_states(self, x: Any, name: str = "x", t: float = 0) -> AnyArray:
        if callable(x):
            raise TypeError(f"{name} is a function, but only a Delay starts from a history. Give a state.")
        x, layout = numeric_array(x, name), self.state_layout
        x = x[None] if x.ndim == 0 else x
        self.check_real(x, name)
        if layout.shape is None:
            return layout.flat(x) if layout.complex and not self._is_flat(x, name) else x
        shape = (2, *layout.shape) if layout.copies == 2 else layout.shape
        length = math.prod(shape) * layout.parts
        if x.shape[-len(shape) :] == shape:
            return layout._replace(shape=shape).flat(x)
        if x.shape[-1] == length and x.dtype.kind != "c":
            return x
        if x.shape[-1] * 2 == length and x.dtype.kind == "c":
            return Layout(complex=True).flat(x)
        raise ValueError(
            f"{name} has shape {x.shape}, but {self.name} takes states of shape (..., {', '.join(map(str, shape))}), "
            f"or flat ones of {length} real numbers."
        )

    def check_real(self, x: AnyArray, name: str) -> None:
        if x.dtype.kind != "c" or self.state_layout.complex:
            return
        advice = f"For a complex state, write jl.{self.kind.__name__}(f, complex=True), or complex = True in a class."
        if self.kind is Hamiltonian:
            advice = "A Hamiltonian's q and p are real."
        raise TypeError(f"{name} holds values of type {x.dtype}, but it must hold real numbers. {advice}")

    def _is_flat(self, x: AnyArray, name: str) -> bool:
        """Whether these numbers are the two parts of a complex state of unknown length, or else its components."""
        length = x.shape[-1]
        if x.dtype.kind == "c" or length % 2:
            return False
        if self.coordinates is not None:
            return length == len(self.coordinates)
        size = size_of(self.linear) if self.has_linear_part else None  # type: ignore[attr-defined]
        if size in (length, length // 2):
            return length != size
        flat, whole = self.takes_length(length), self.takes_length(2 * length)
        if flat and whole and name == "x0":
            warn(
                f"x0 is real, so its {length} numbers are read as a flat state of {length // 2} complex components, "
                f"real parts first. For {length} components, pass x0 + 0j. To settle it, give the system a shape=."
            )
        return flat or not whole

    def takes_length(self, length: int) -> bool:
        """Whether the system's function gives a result of the right size for a flat state of this length."""
        state = jax.ShapeDtypeStruct((length,), widest_float())
        try:
            return jax.eval_shape(lambda x, t: self.formula(*self.arguments(x, t)), state, 0.0).shape == (length,)
        except (TypeError, ValueError, IndexError):
            return False

    def shape_hint(self, shape: tuple[int, ...], name: str) -> str:
        layout = self.state_layout
        if layout.shape is not None or len(shape) < 2:
            return ""
        own = (*shape[:-1], shape[-1] // layout.parts // layout.points)
        wanted = own[1:] if self.kind is Hamiltonian and own[0] == 2 else own
        meaning = ", the shape of q and of p" if self.kind is Hamiltonian else ""
        return (
            f" {name} of shape {own} is read as {math.prod(own[:-1])} states. If it is one, write "
            f"jl.{self.kind.__name__}(..., shape={wanted}){meaning}."
        )


class Hamiltonian(Kind):
    """A Hamiltonian system. Its state is `(q, p)` joined, and its forces and Jacobians come from JAX.

    `Hamiltonian(H)` takes a function `H(q, p)` that returns a scalar: any callable, an `eqx.Module` too.
    With `params=`, any pytree, it is `H(q, p, params)`, and the parameters can be swept and differentiated.
    With `driven=True` the time comes first: `H(t, q, p)`. `wrap=` lists the components that are angles, or is
    `{index: period}`; they are kept in [0, period). `coordinates=` names the state's components.
    With `shape=`, q and p each have that shape, and `x0` is `(..., 2, *shape)` or flat.

    To write a model, subclass it, declare `parameter` fields and define `hamiltonian`.
    """

    @property
    def kind(self) -> type[System]:
        return Hamiltonian

    @property
    def state_layout(self) -> Layout:
        layout = super().state_layout
        if layout.complex:
            raise TypeError("A Hamiltonian's q and p are real. Write complex equations as a Flow, with complex=True.")
        return layout._replace(copies=2)

    def formula(self, *arguments: AnyArray) -> AnyArray:
        q, p = map(self.state_layout.shaped, arguments[-2:])
        return self.hamiltonian(*arguments[:-2], q, p)  # type: ignore[attr-defined]

    def arguments(self, x: State, t: Scalar) -> tuple[AnyArray, ...]:
        n = x.shape[0] // 2
        return (t, x[:n], x[n:]) if self.driven else (x[:n], x[n:])

    def value(self, q: Float[Array, " n"], p: Float[Array, " n"], t: Scalar) -> Scalar:
        """H at one state, whether or not it is driven."""
        return self.formula(t, q, p) if self.driven else self.formula(q, p)

    def right_side(self, x: State, t: Scalar) -> State:
        slope_q, slope_p = jax.grad(mended(self.value, reverse=True), (0, 1))(*jnp.split(x, 2), t)
        return jnp.concatenate([slope_p, -slope_q])

    @public
    def energy(self, x: ArrayLike, t: ArrayLike = 0.0) -> Float[Array, "..."]:
        """H at states `(..., N)`."""
        return self.each(lambda system, x, t: system.value(*jnp.split(x, 2), t), x, t)

    def length_fault(self, length: int) -> str:
        return ", but a Hamiltonian's state is (q, p), of even length" if length % 2 else ""


class Flow(Kind):
    """An ordinary differential equation, dx/dt = f(x).

    `Flow(f)` takes `f(x)`; with `params=` it is `f(x, params)`, and with `driven=True` the time comes first.
    `wrap=` and `coordinates=` are as for a `Hamiltonian`, and refer to the flat state.

    With `shape=`, f takes and returns that shape, and `x0` is `(..., *shape)` or flat. With `complex=True` the state is
    complex, and f needn't be holomorphic. Results are flat and real, with the real parts first; see `unflatten`.

    With `linear=L` the equation is dx/dt = Lx + f(x), and L, which may be stiff, is integrated exactly. It is a
    diagonal, a matrix, or a linear function `L(x)` or `L(x, params)`. By default `k` counts the modes that a step
    resolves.

    To write a model, subclass it, declare `parameter` fields and define `flow`; and `shape`, `complex` or `linear`.
    """

    @property
    def kind(self) -> type[System]:
        return Flow

    @property
    def has_linear_part(self) -> bool:
        return not flow_reads_linear(type(self)) and getattr(self, "linear", None) is not None

    def formula(self, *arguments: AnyArray) -> AnyArray:
        value = self.other_part(*arguments)
        return value + self.linear_part(arguments[-1]) if self.has_linear_part else value

    def linear_part(self, x: State) -> State:
        return applied(self.linear, self.state_layout, x)  # type: ignore[attr-defined]

    def other_part(self, *arguments: AnyArray) -> State:
        layout, x = self.state_layout, arguments[-1]
        value = self.flow(*arguments[:-1], layout.shaped(x))  # type: ignore[attr-defined]
        if self.has_linear_part:  # a wrong shape might broadcast in the sum
            layout = layout._replace(shape=layout.of_length(len(x)))
        return layout.returned(value, len(x))


class Map(Kind):
    """A map, x' = f(x). Its times count iterations.

    `Map(f)` takes `f(x)`; with `params=` it is `f(x, params)`, and with `driven=True` the iteration's number comes
    first: a float, or an integer if `f` needs one, as for `data[n]`. `wrap=`, `coordinates=`, `shape=` and
    `complex=` are as for a `Flow`. To write a model, subclass it, declare `parameter` fields and define `map`.
    """

    @property
    def kind(self) -> type[System]:
        return Map

    def formula(self, *arguments: AnyArray) -> AnyArray:
        return self.counted(*arguments)[0]

    def counted(self, *arguments: AnyArray) -> tuple[State, bool]:
        """The next state, and whether the iteration's number had to be an integer. If it can't be, the state is NaN."""
        layout = self.state_layout

        def step(*given: AnyArray) -> State:
            value = self.map(*given[:-1], layout.shaped(given[-1]))  # type: ignore[attr-defined]
            return layout.returned(value, len(given[-1]))

        try:
            return step(*arguments), False
        except (TypeError, ValueError, IndexError) as error:
            if not self.driven or not re.search("int|float", str(error), re.IGNORECASE):
                raise
        n = jnp.asarray(arguments[0]).astype(int)
        value = step(n, *arguments[1:])
        if eqx.is_array(value):  # `freeze` explains anything else
            value = jnp.where(n == arguments[0], value, np.nan)
        return value, True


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
    if isinstance(leaf, bool) or not isinstance(leaf, int | float | complex | np.ndarray | np.generic):
        return leaf
    return jnp.asarray(real_array(leaf, "params") if np.asarray(leaf).dtype.kind == "f" else np.asarray(leaf))


def _names(given: Any) -> tuple[str, ...]:
    names = tuple(given) if isinstance(given, list | tuple) else ()
    if not names or not all(isinstance(name, str) and name for name in names) or len(set(names)) < len(names):
        raise ValueError(
            f"coordinates is {given!r}, but it must list a different name for each component: ('x', 'px')."
        )
    return names


class FromFunction(System):
    """A system that is made from a function."""

    #: The keywords that this kind has no use for.
    _refused: ClassVar[tuple[str, ...]] = ("linear",)

    function: _Callable
    params: Any
    driven: bool = eqx.field(default=False, static=True)
    wrap: Periods = eqx.field(default=(), static=True)
    coordinates: tuple[str, ...] | None = eqx.field(default=None, static=True)
    state_shape: tuple[int, ...] | None = eqx.field(default=None, static=True)
    complex: bool = eqx.field(default=False, static=True)

    def __init__(
        self,
        function: Callable[..., Any],
        params: Any = None,
        *,
        driven: bool = False,
        wrap: Any = (),
        coordinates: Any = None,
        shape: Any = None,
        complex: bool = False,
        linear: Any = None,
    ) -> None:
        if linear is not None:
            raise TypeError(f"linear= is for a Flow, but this is a {self.kind.__name__}. Put the term in its function.")
        if not callable(function):
            raise TypeError(f"A {self.kind.__name__} is made from a function, but it was given {function!r}.")
        self.function = _Callable(function)
        self.params = jax.tree.map(_as_array, params)
        self.driven = bool(driven)
        self.wrap = periods(wrap)
        self.coordinates = None if coordinates is None else _names(coordinates)
        self.state_shape, self.complex = checked_shape(shape), bool(complex)

    @property
    def name(self) -> str:
        function = self.function.whole()
        return getattr(function, "__name__", type(function).__name__)

    def __repr__(self) -> str:
        options = {
            "params": None if self.params is None else eqx.tree_pformat(self.params, short_arrays=False),
            "driven": self.driven,
            "wrap": dict(self.wrap),
            "shape": self.state_shape,
            "complex": self.complex,
        }
        for name in ("linear", "delays"):
            value = getattr(self, name, None)
            if value is not None:
                options[name] = "..." if isinstance(value, _Callable) else shown(value)
        given = "".join(f", {name}={value}" for name, value in options.items() if value)
        return f"{self.kind.__name__}({self.name}{given})"

    def _call(self, *arguments: AnyArray) -> Any:
        return self.function.whole()(*arguments, *(() if self.params is None else (self.params,)))


class _HamiltonianFunction(FromFunction, Hamiltonian):
    _refused = ("linear", "complex")
    hamiltonian = FromFunction._call


class _FlowFunction(FromFunction, Flow):
    _refused = ()

    linear: Any = None

    def __init__(
        self, function: Callable[..., Any], params: Any = None, *, linear: Any = None, **keywords: Any
    ) -> None:
        FromFunction.__init__(self, function, params, **keywords)
        if linear is None:
            self.linear = None
        elif callable(linear):
            self.linear = _Callable(linear)
        else:
            dense = linear.toarray() if hasattr(linear, "toarray") else linear
            self.linear = jnp.asarray(numeric_array(dense, "linear"))

    @property
    def has_linear_part(self) -> bool:
        return self.linear is not None

    def linear_part(self, x: State) -> State:
        if not isinstance(self.linear, _Callable):
            return applied(self.linear, self.state_layout, x)
        function = self.linear.whole()
        params = (self.params,) if self.params is not None and takes_params(function) else ()
        return applied(lambda x: function(x, *params), self.state_layout, x)

    flow = FromFunction._call


class _MapFunction(FromFunction, Map):
    map = FromFunction._call


WRAPPERS |= {Hamiltonian: _HamiltonianFunction, Flow: _FlowFunction, Map: _MapFunction}
