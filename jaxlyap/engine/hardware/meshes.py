"""Members under a transform that has a mesh of devices: the user's own `shard_map`, or sharded arguments of `jit`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec


def varying_axes(aval: Any) -> frozenset[Any]:
    """The axes of an enclosing `shard_map` along which a value differs."""
    return frozenset(getattr(getattr(aval, "manual_axis_type", None), "varying", ()))


def varying_alike(leaves: Sequence[Any]) -> list[Any]:
    """The leaves, all marked as differing along the same axes. The reverse pass then sums what they share."""
    own = [varying_axes(jax.typeof(leaf)) for leaf in leaves]
    axes = frozenset().union(*own)
    return [
        leaf if a == axes else lax.pcast(leaf, tuple(axes - a), to="varying")
        for leaf, a in zip(leaves, own, strict=True)
    ]


def _mesh(leaves: Sequence[Any]) -> Any:
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in leaves if isinstance(leaf, jax.core.Tracer))
    return next((mesh for mesh in meshes if not mesh.empty), None)


def _placed(leaf: Any, mesh: Any, axes: tuple[str, ...] = ()) -> Any:
    """A leaf with its first axis split along those of these `axes` that are explicit, and otherwise whole."""
    explicit = tuple(a for a, kind in zip(mesh.axis_names, mesh.axis_types, strict=True) if kind == AxisType.Explicit)
    if not explicit or not isinstance(leaf, jax.core.Tracer):
        return leaf
    kept = tuple(axis for axis in axes if axis in explicit)
    return jax.sharding.reshard(leaf, NamedSharding(mesh, PartitionSpec(kept) if kept else PartitionSpec()))


def gathered(tree: Any) -> Any:
    """A pytree with no explicit sharding in its types, so that an analysis can index it freely."""

    def whole(leaf: Any) -> Any:
        sharded = isinstance(leaf, jax.core.Tracer) and any(jax.typeof(leaf).sharding.spec)
        return _placed(leaf, _mesh([leaf])) if sharded else leaf

    return jax.tree.map(whole, tree)


def shared_out(f: Callable[[list[Any]], list[Any]], leaves: list[Any], owned: Sequence[bool]) -> list[Any]:
    """`f(leaves)`, with the members of the `owned` leaves and of all results split evenly over their mesh."""
    mesh, members = _mesh(leaves), len(leaves[-1])
    if mesh is None or AxisType.Manual in mesh.axis_types or not 1 < mesh.size <= members:
        return f(leaves)
    order, split = np.resize(np.arange(members), -(-members // mesh.size) * mesh.size), PartitionSpec(mesh.axis_names)

    def prepared(leaf: Any, own: bool) -> Any:
        leaf = jax.numpy.asarray(leaf[order] if own and len(order) > members else leaf)
        return _placed(jax.device_put(leaf), mesh, mesh.axis_names if own else ())

    specs = [split if own else PartitionSpec() for own in owned]
    results = jax.shard_map(f, mesh=mesh, in_specs=(specs,), out_specs=split)(list(map(prepared, leaves, owned)))
    return [leaf[:members] for leaf in gathered(results)]
