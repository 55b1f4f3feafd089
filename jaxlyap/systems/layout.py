"""How the state that a model's function sees lies in the flat, real vector that the loop carries."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..arguments import whole
from ..arrays import AnyArray, State


class BadOutputError(TypeError):
    """A model's function returned the wrong thing. The message starts after the function's name."""


class Layout(NamedTuple):
    """A flat state is one or more copies of an array, each in C order, with real parts before imaginary ones."""

    #: None for a vector of any length.
    shape: tuple[int, ...] | None = None
    complex: bool = False
    #: 2 for a Hamiltonian's q and p, and the number of points in a delay's history.
    copies: int = 1

    @property
    def plain(self) -> bool:
        """Whether the function sees each copy just as it is stored."""
        return self.shape is None and not self.complex

    @property
    def parts(self) -> int:
        return 2 if self.complex else 1

    @property
    def points(self) -> int:
        """The points in a delay's history, which has more than two; 1 for any other system."""
        return self.copies if self.copies > 2 else 1

    def of_length(self, length: int) -> tuple[int, ...]:
        """The shape of a copy that is stored in so many real numbers."""
        return self.shape or (length // self.parts,)

    def shaped(self, flat: AnyArray) -> AnyArray:
        """Copies `(..., n)` as the function sees them."""
        if self.complex:
            half = flat.shape[-1] // 2
            real, imaginary = flat[..., :half], flat[..., half:]
            flat = real + 1j * imaginary if isinstance(flat, np.ndarray) else jax.lax.complex(real, imaginary)
        return flat if self.shape is None else flat.reshape(*flat.shape[:-1], *self.shape)

    def flat(self, value: AnyArray) -> AnyArray:
        """The reverse of `shaped`."""
        if self.shape is not None:
            value = value.reshape(*value.shape[: value.ndim - len(self.shape)], math.prod(self.shape))
        xp = np if isinstance(value, np.ndarray) else jnp
        return xp.concatenate([value.real, value.imag], -1) if self.complex else value

    def returned(self, value: Any, length: int) -> State:
        """What a function returned for a copy of so many real numbers, as a vector. It may be a list of parts."""
        shape = self.of_length(length)
        if isinstance(value, list | tuple):
            value = jnp.concatenate(list(map(jnp.atleast_1d, value))) if len(shape) == 1 else jnp.asarray(value)
        value = jnp.atleast_1d(value) if eqx.is_array_like(value) else value
        if self.plain:  # `freeze` explains what is wrong with it
            return value
        if not eqx.is_array(value) or value.shape != shape or (value.dtype.kind == "c" and not self.complex):
            found = f"{value.dtype} of shape {value.shape}" if eqx.is_array(value) else type(value).__name__
            wanted = "complex" if self.complex else "real"
            raise BadOutputError(
                f"returned {found}, but it must return {wanted} numbers in the state's shape, {shape}."
            )
        return self.flat(value)


def checked_shape(shape: Any) -> tuple[int, ...] | None:
    """What `shape=` means."""
    if shape is None:
        return None
    sizes = tuple(shape) if isinstance(shape, list | tuple) else (shape,)
    if not sizes:
        raise ValueError("shape is (), but it must have an axis. Leave it out for a state of one number.")
    return tuple(whole(size, "A size in shape") for size in sizes)
