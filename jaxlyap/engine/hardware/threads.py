"""One GPU kernel for a whole call, with a thread for each orbit, by Pallas's Mosaic GPU back end.

An orbit's numbers stay in registers through all its steps and QRs, and a block whose orbits have finished ends at once.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from ...backends import Signature, mosaic
from ...backends.ir.graph import Declined
from ...backends.staged import Scalars, taken_apart
from ..plan import Plan, traced_with

#: The threads of a block, which Mosaic fixes.
BLOCK = 128

#: The elements of each of some arrays.
Elements = list[list[Any]]


def can_run_on(device: Any) -> bool:
    """Whether the back end is known to compile float64 for this device. On another it may end the process."""
    major = str(getattr(device, "compute_capability", "")).partition(".")[0]
    return jax.__version_info__ >= (0, 12, 1) and major.isdecimal() and int(major) >= 8


def _one_row(f: Callable[..., PyTree], signature: Signature) -> tuple[Scalars, PyTree]:
    """`f(plan, (*common, rows), (fixed, state)) -> (state, records, running)` for one member and one row.

    Gives it on scalars, and the shapes of its results. Raises `Declined` if the back end can't take it.
    """
    shared, own = signature.example()
    row = jax.tree.map(lambda column: jax.ShapeDtypeStruct((1,), column.dtype), shared[-1])
    shapes = tuple(jax.tree.leaves((shared[:-1], row, own)))
    traced = traced_with(f, Plan(), signature._replace(leaves=shapes))
    program = taken_apart(traced.closed)
    mosaic.check(program)
    return program, traced.results


def suits(f: Callable[..., PyTree], signature: Signature) -> bool:
    """Whether the back end knows every operation of `f`."""
    try:
        _one_row(f, signature)
    except Declined:
        return False
    return True


def tile(f: Callable[..., PyTree], signature: Signature, leaves: Sequence[jax.Array]) -> list[jax.Array]:
    """The leaves of the results of a function that `suits`, for a tile of whole blocks and any number of rows."""
    from jax.experimental import pallas as pl
    from jax.experimental.pallas import mosaic_gpu as plgpu

    program, results = _one_row(f, signature)
    shared, own = signature.example()
    common, rows, fixed, state, records = map(jax.tree.leaves, (shared[:-1], shared[-1], *own, results[1]))
    width, count = len(leaves[-1]), rows[0].size
    records = [jax.ShapeDtypeStruct((count, *one.shape[1:]), one.dtype) for one in records]
    wanted = [*state, *records, results[2]]

    def spread(scalar: jax.Array) -> jax.Array:
        return plgpu.layout_cast(lax.broadcast(scalar, (BLOCK,)), plgpu.Layout.WG_STRIDED((BLOCK,), vec_size=1))

    def kernel(*refs: Any) -> None:
        given, made = iter(refs[: len(leaves)]), refs[len(leaves) :]
        mine = pl.ds(lax.axis_index("block") * BLOCK, BLOCK)

        def read(shapes: list[Any], *where: Any) -> Elements:
            pairs = zip(shapes, given, strict=False)
            return [[_as(ref[i, *where], shape.dtype) for i in range(shape.size)] for shape, ref in pairs]

        def write(ref: Any, first: Any, elements: list[Any]) -> None:
            for i, element in enumerate(elements):
                ref[first + i, mine] = element.astype(_stored(element.dtype))

        alike, columns = read(common), [next(given) for _ in rows]
        constant, start = read(fixed, mine), read(state, mine)

        def one_row(i: jax.Array, state: Elements) -> Elements:
            arguments = alike + [[column[i]] for column in columns] + constant + state
            out = mosaic.Lanes(program, arguments, signature.owned, spread).results()
            for ref, elements in zip(made[len(state) : -1], out[len(state) : -1], strict=True):
                write(ref, i * len(elements), elements)
            write(made[-1], 0, out[-1])
            return out[: len(state)]

        for ref, elements in zip(made, lax.fori_loop(0, count, one_row, start), strict=False):
            write(ref, 0, elements)

    # The kernel's arrays are flat and never empty, with the members last, so that its threads read neighbours.
    pairs = zip(leaves, signature.owned, strict=True)
    flat = [leaf.reshape(width, leaf.size // width).T if is_own else leaf.ravel() for leaf, is_own in pairs]
    out = plgpu.kernel(
        kernel,
        out_type=[jax.ShapeDtypeStruct((max(one.size, 1), width), _stored(one.dtype)) for one in wanted],
        grid=(width // BLOCK,),
        grid_names=("block",),
        compiler_params=plgpu.CompilerParams(lowering_semantics=plgpu.LoweringSemantics.Lane),
    )(*(leaf.astype(_stored(leaf.dtype)) if leaf.size else jnp.zeros(1, np.int32) for leaf in flat))
    return [_as(a[: one.size].T.reshape(width, *one.shape), one.dtype) for a, one in zip(out, wanted, strict=True)]


def _stored(dtype: np.dtype) -> Any:
    return np.int32 if dtype == np.bool_ else dtype


def _as(value: jax.Array, dtype: np.dtype) -> jax.Array:
    """The reverse of storing."""
    return value != 0 if dtype == np.bool_ else value
