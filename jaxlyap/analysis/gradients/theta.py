"""A pytree of parameters as one vector."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...arguments import is_traced, real_array
from ...arrays import AnyArray
from ...errors import warn


class Theta:
    """The real numbers in a pytree, and the rest of it, such as a network's activations.

    An integer counts as a real number, except inside an Equinox module, where it is a size or an index.
    """

    def __init__(self, theta: Any) -> None:
        def is_module(node: Any) -> bool:
            return isinstance(node, eqx.Module)

        def is_real(leaf: Any) -> Any:
            if is_module(leaf):
                return jax.tree.map(eqx.is_inexact_array_like, leaf)
            return isinstance(leaf, int | float | np.number | np.ndarray | jax.Array) and _kind(leaf) in "iuf"

        numbers, self._rest = eqx.partition(theta, jax.tree.map(is_real, theta, is_leaf=is_module))
        if any(eqx.is_array_like(leaf) and _kind(leaf) == "c" for leaf in jax.tree.leaves(self._rest)):
            warn("The complex numbers in theta are held fixed. To vary them, give their real and imaginary parts.")
        leaves, self._structure = jax.tree.flatten(numbers)
        leaves = [real_array(leaf, "theta") for leaf in leaves]
        if not sum(leaf.size for leaf in leaves):
            raise ValueError(f"theta is {theta!r}, which holds no real number. Give a number, an array or a pytree.")
        self._shapes = [leaf.shape for leaf in leaves]
        self._ends = np.cumsum([leaf.size for leaf in leaves])
        #: The numbers, in the order of the leaves.
        self.flat = np.concatenate([leaf.ravel() for leaf in leaves]).astype(float)
        if not np.isfinite(self.flat).all():
            raise ValueError("theta is not finite: it holds NaN or inf.")

    def like(self, flat: AnyArray) -> Any:
        """Vectors `(..., size)` as a pytree like theta, with None where that holds no real number."""
        xp = jnp if is_traced(flat) else np
        parts = xp.split(flat, self._ends[:-1], -1)
        leaves = [part.reshape(flat.shape[:-1] + shape) for part, shape in zip(parts, self._shapes, strict=True)]
        return jax.tree.unflatten(self._structure, map(jnp.asarray, leaves))

    def whole(self, flat: AnyArray) -> Any:
        """Theta itself, with these numbers."""
        return eqx.combine(self.like(flat), self._rest)

    def flatten(self, tree: Any, name: str) -> np.ndarray:
        """One number for all, or a pytree like theta, as a vector."""
        if eqx.is_array_like(tree) and not np.ndim(tree):
            return np.full(self.flat.shape, real_array(tree, name), float)
        try:
            structure: Any = self._structure
            leaves = structure.flatten_up_to(tree)
            return np.concatenate([np.broadcast_to(*pair).ravel() for pair in zip(leaves, self._shapes, strict=True)])
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be one number or a pytree like theta: {error}") from None


def _kind(leaf: Any) -> str:
    return getattr(leaf.dtype if eqx.is_array(leaf) else np.asarray(leaf).dtype, "kind", "?")


def named(tree: Any, leading: int = 0) -> dict[str, Any]:
    """Every number in a pytree like theta, by a name such as `theta`, `mass` or `D[3]`, past any `leading` axes."""
    numbers = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name, values = jax.tree_util.keystr(path, simple=True, separator=".") or "theta", np.asarray(leaf)
        name = f"theta[{name}]" if name.isdigit() else name
        for index in np.ndindex(values.shape[leading:]):
            numbers[name + (str(list(index)) if index else "")] = values[(..., *index)]
    return numbers
