"""Complex arithmetic on pairs of real arrays. A part that is known to be 0 is None, and costs nothing."""

import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ...arrays import AnyArray


class Pair(NamedTuple):
    """A complex array. At least one part is given, and both have the same shape."""

    real: AnyArray
    imag: AnyArray

    def filled(self) -> tuple[AnyArray, AnyArray]:
        """Both parts, as arrays."""
        like = self.imag if self.real is None else self.real
        real, imag = (jnp.zeros_like(like) if part is None else part for part in self)
        return real, imag


def _plus(a: AnyArray, b: AnyArray) -> AnyArray:
    if a is None:
        return b
    return a if b is None else a + b


def _minus(a: AnyArray) -> AnyArray:
    return None if a is None else -a


def _over(z: Pair, x: AnyArray) -> Pair:
    return Pair(*(None if part is None else part / x for part in z))


def add(a: Pair, b: Pair) -> Pair:
    """The sum."""
    shape = jnp.broadcast_shapes(*(jnp.shape(part) for part in (*a, *b) if part is not None))
    return Pair(*(None if part is None else jnp.broadcast_to(part, shape) for part in map(_plus, a, b)))


def negative(z: Pair) -> Pair:
    """The negative."""
    return Pair(*map(_minus, z))


def conjugate(z: Pair) -> Pair:
    """The conjugate."""
    return Pair(z.real, _minus(z.imag))


def multiply(a: Pair, b: Pair, times: Callable[..., AnyArray] = operator.mul) -> Pair:
    """The product; or any other operation that is linear in each operand, given that of their parts."""

    def of(x: AnyArray, y: AnyArray) -> AnyArray:
        return None if x is None or y is None else times(x, y)

    return Pair(_plus(of(a.real, b.real), _minus(of(a.imag, b.imag))), _plus(of(a.real, b.imag), of(a.imag, b.real)))


@jax.custom_jvp
def _scale(x: AnyArray, y: AnyArray) -> AnyArray:
    """A size to divide by and multiply by again. The result doesn't depend on it, so it is held constant."""
    return jnp.maximum(jnp.abs(x), jnp.abs(y))


_scale.defjvp(lambda parts, _: (size := _scale(*parts), jnp.zeros_like(size)))


def divide(a: Pair, b: Pair) -> Pair:
    """The quotient, without squaring a number that is very large or very small."""
    if b.imag is None:
        return _over(a, b.real)
    size = _scale(*b.filled())
    unit = _over(b, size)
    return _over(_over(multiply(a, conjugate(unit)), sum(part * part for part in unit if part is not None)), size)


@jax.custom_jvp
def modulus(x: AnyArray, y: AnyArray) -> AnyArray:
    """|x + iy|. Its slope at 0 is taken to be 0, as JAX takes it."""
    return jnp.hypot(x, y)


@modulus.defjvp
def _modulus_slope(parts: Pair, tangents: Pair) -> tuple[AnyArray, AnyArray]:
    size = modulus(*parts)
    x, y = (part / jnp.where(size == 0, 1, size) for part in parts)
    return size, x * tangents[0] + y * tangents[1]


def exponential(z: Pair) -> Pair:
    """The exponential."""
    size = Pair(None if z.real is None else lax.exp(z.real), None)
    if z.imag is None:
        return size
    turn = Pair(lax.cos(z.imag), lax.sin(z.imag))
    return turn if z.real is None else multiply(size, turn)


def power(z: Pair, y: int) -> Pair:
    """A whole power."""
    one = Pair(jnp.ones_like(z.filled()[0]), None)
    if y < 0:
        return divide(one, power(z, -y))
    if y <= 1:
        return z if y else one
    half = power(z, y // 2)
    return multiply(multiply(half, half), z) if y % 2 else multiply(half, half)
