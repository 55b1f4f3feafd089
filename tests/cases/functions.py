"""Functions of three numbers that use the less usual parts of JAX, each with the same function in NumPy."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

KEY, RAW_KEY = jax.random.key(3), jax.random.PRNGKey(3)
NOISE = np.asarray(jax.random.normal(KEY, (3,)))
MATRIX = np.array([[3.0, 1.0, 0.0], [-1.0, 4.0, 0.5], [0.2, 0.0, 5.0]])
GRID = np.linspace(-4, 4, 6)
NET = eqx.nn.MLP(3, 3, 4, 1, jnp.tanh, key=KEY)


def _root(a):
    return lax.while_loop(lambda r: jnp.abs(r * r - a) > 1e-14 * a, lambda r: (r + a / r) / 2, a)


def _called_back(f, x):
    return jax.pure_callback(f, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


@jax.custom_jvp
def _sine_by_callback(x):
    return _called_back(np.sin, x)


@jax.custom_jvp
def _cosine_by_callback(x):
    return _called_back(np.cos, x)


_sine_by_callback.defjvps(lambda dx, _, x: _cosine_by_callback(x) * dx)
_cosine_by_callback.defjvps(lambda dx, _, x: -_sine_by_callback(x) * dx)


@jax.custom_vjp
def _solved(matrix, b):
    """Only its rule knows its derivative, and the rule needs its result."""
    return lax.stop_gradient(jnp.linalg.solve(matrix, b))


def _solved_backwards(kept, cotangent):
    pulled = _solved(kept[0].T, cotangent)
    return -jnp.outer(pulled, kept[1]), pulled


_solved.defvjp(lambda matrix, b: (_solved(matrix, b), (matrix, _solved(matrix, b))), _solved_backwards)


@jax.custom_vjp
def _shear(x, shift):
    return lax.stop_gradient(x * jnp.sin(jnp.roll(x, shift)))


def _shear_backwards(kept, g):
    x, shift = kept
    return g * jnp.sin(jnp.roll(x, shift)) + jnp.roll(g * x * jnp.cos(jnp.roll(x, shift)), -shift), None


_shear.defvjp(lambda x, shift: (_shear(x, shift), (x, shift)), _shear_backwards)


def _by_custom_root(x):
    a = 2 + x**2
    return lax.custom_root(lambda r: r * r - a, a, lambda _, r: jax.vmap(_root)(r), lambda g, y: y / g(jnp.ones(3)))


def _printing(x):
    lax.cond(x[0] > 1e9, lambda: jax.debug.print("", ordered=False), lambda: None)
    return jnp.sin(x)


def _net(x):
    first, last = ((np.asarray(layer.weight), np.asarray(layer.bias)) for layer in NET.layers)
    return last[0] @ np.tanh(first[0] @ x + first[1]) + last[1]


def _same(make):
    return (lambda x: make(jnp, x)), (lambda x: make(np, x))


#: Those that the native back end takes.
ARITHMETIC = {
    "vmap of while_loop": (lambda x: jax.vmap(_root)(2 + x**2), lambda x: np.sqrt(2 + x**2)),
    "vmap of cond": (
        jax.vmap(lambda v: lax.cond(v > 0, jnp.sin, jnp.tanh, v)),
        lambda x: np.where(x > 0, np.sin(x), np.tanh(x)),
    ),
    "vmap of switch": (
        lambda x: jax.vmap(lambda i, v: lax.switch(i, [jnp.sin, jnp.cos, jnp.tanh], v))(jnp.arange(3), x),
        lambda x: np.array([np.sin(x[0]), np.cos(x[1]), np.tanh(x[2])]),
    ),
    "scan": (lambda x: lax.scan(lambda c, v: (c * v,) * 2, 1.0, x)[1], np.cumprod),
    "checkpoint": (jax.checkpoint(lambda x: jnp.sin(x * x[0])), lambda x: np.sin(x * x[0])),
    "MLP": (NET, _net),
    "custom_vjp": (lambda x: jax.jit(_shear)(x, 1), lambda x: x * np.sin(np.roll(x, 1))),
    "custom_root": (_by_custom_root, lambda x: np.sqrt(2 + x**2)),
    "complex numbers": _same(lambda xp, x: (xp.exp(1j * x) / (2 + 1j * x[::-1])).imag),
}
#: Those that keep the loop from being one kernel.
LIBRARY = {
    "a typed key": (lambda x: jnp.sin(x * jax.random.normal(KEY, (3,))), lambda x: np.sin(x * NOISE)),
    "a typed key in a jit": (jax.jit(lambda x: x**2 * jax.random.normal(KEY, (3,))), lambda x: x**2 * NOISE),
    "a raw key": (lambda x: jnp.sin(x * jax.random.normal(RAW_KEY, (3,))), lambda x: np.sin(x * NOISE)),
    "apply": (
        lambda x: x.at[1].apply(jnp.exp).at[np.array([0, 0, 2])].apply(jnp.sin),
        lambda x: np.array([np.sin(np.sin(x[0])), np.exp(x[1]), np.sin(x[2])]),
    ),
    "apply to a constant": (lambda x: x**2 * jnp.ones(3).at[1].apply(jnp.exp), lambda x: x**2 * [1, np.e, 1]),
    "sort": _same(lambda xp, x: xp.sort(x) * x),
    "cumsum": _same(lambda xp, x: xp.cumsum(x**2)),
    "fft": _same(lambda xp, x: xp.fft.ifft(xp.fft.fft(x) ** 2).real),
    "solve": _same(lambda xp, x: xp.linalg.solve(MATRIX + xp.diag(x), x)),
    "interp": _same(lambda xp, x: x * xp.interp(x, GRID, np.cos(GRID))),
    "searchsorted": _same(lambda xp, x: x**2 * xp.searchsorted(GRID, x)),
    "a callback": (_sine_by_callback, np.sin),
    "debug.print": (_printing, np.sin),
    "custom_vjp of a solve": (
        lambda x: _solved(MATRIX + jnp.diag(x), x),
        lambda x: np.linalg.solve(MATRIX + np.diag(x), x),
    ),
}
