"""Small formulas for unit columns, and the safe way to call LAPACK on many matrices."""

import math
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
from jaxtyping import Float, PyTree

from ..arrays import AnyArray, Vectors


def root(squares: AnyArray, xp: ModuleType = jnp) -> AnyArray:
    """The square root, with a derivative of 0 at 0. A square that round-off has made negative counts as 0."""
    return xp.where(squares <= 0, 0, xp.sqrt(xp.where(squares <= 0, 1, squares)))


def sines(first: AnyArray, second: AnyArray, xp: ModuleType = jnp) -> Float[AnyArray, "... k"]:
    """The sine of the angle between matching unit columns."""
    outside = second - first * (first * second).sum(-2, keepdims=True)
    return root((outside**2).sum(-2), xp)


def oriented(vectors: Vectors) -> Vectors:
    """The columns, each with the sign that makes its largest component positive."""
    return vectors * jnp.sign(jnp.take_along_axis(vectors, jnp.abs(vectors).argmax(0)[None], 0))


def in_turn(f: Callable[..., PyTree], shape: tuple[int, ...], most: int, *arguments: PyTree) -> PyTree:
    """`f` for each member of arguments whose leading axes are `shape`, in batches of at most `most`, one after another.

    On a CPU, a large batched LAPACK call blocks a thread of XLA's pool while it waits for the others, so two at once
    can wait for ever. A last, shorter batch would run beside the rest, so a few members are repeated to fill it.
    """
    count = math.prod(shape)
    batches = math.ceil(count / most)
    size = math.ceil(count / batches)

    def padded(leaf: AnyArray) -> AnyArray:
        members = jnp.reshape(leaf, (count, *leaf.shape[len(shape) :]))
        return jnp.concatenate([members, members[: batches * size - count]])

    results = jax.lax.map(lambda own: f(*own), jax.tree.map(padded, arguments), batch_size=size if size > 1 else None)
    return jax.tree.map(lambda leaf: leaf[:count].reshape(shape + leaf.shape[1:]), results)
