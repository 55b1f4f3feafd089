"""One GPU kernel for a whole call, with a thread for each orbit, by Pallas's Mosaic GPU back end.

An orbit's numbers stay in registers through all its steps and QRs, and a block whose orbits have finished ends at once.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...backends import Signature, mosaic, trace
from ...backends.ir.graph import Declined
from ...backends.staged import taken_apart

#: The threads of a block.
BLOCK = 128

Elements = list[list[Any]]


def can_run_on(device: Any) -> bool:
    """Whether the back end is known to compile float64 for this device. On another it may end the process."""
    major = str(getattr(device, "compute_capability", "")).partition(".")[0]
    return jax.__version_info__ >= (0, 12, 1) and major.isdecimal() and int(major) >= 8


class _Row:
    """`f((*common, rows), (fixed, state)) -> (state, records, running)` for one member and one row, on scalars.

    Raises `Declined` if the back end can't take it.
    """

    def __init__(self, f: Callable[..., Any], shared: Any, own: Any) -> None:
        rows = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((1,), leaf.dtype), shared[-1])
        leaves, structure = jax.tree.flatten(((*shared[:-1], rows), own))
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        closed, self.owned, self.results = trace(f, Signature(structure, shapes))
        self.program = taken_apart(closed)
        mosaic.check(self.program)


def suits(f: Callable[..., Any], shared: Any, own: Any) -> bool:
    """Whether the back end knows every operation of `f`, for one member's arguments of these shapes."""
    try:
        _Row(f, shared, own)
    except Declined:
        return False
    return True


def in_threads(f: Callable[..., Any], *, interpret: bool = False) -> Callable[[Any, Any], Any]:
    """A function as `_Row` describes it, for a tile of whole blocks and any number of rows.

    With `interpret`, Pallas's interpreter runs the kernel on a CPU.
    """
    from jax.experimental import pallas as pl
    from jax.experimental.pallas import mosaic_gpu as plgpu

    def stored(dtype: Any) -> Any:
        return np.int32 if dtype == np.bool_ else dtype

    def spread(scalar: Any) -> Any:
        return plgpu.layout_cast(lax.broadcast(scalar, (BLOCK,)), plgpu.Layout.WG_STRIDED((BLOCK,), vec_size=1))

    def tile(shared: Any, own: Any) -> Any:
        width, count = len(jax.tree.leaves(own)[0]), len(jax.tree.leaves(shared[-1])[0])
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), own)
        row = _Row(f, shared, one)
        common, rows, fixed, state = map(jax.tree.leaves, (shared[:-1], shared[-1], *one))
        records, running = jax.tree.leaves(row.results[1]), row.results[2]
        shapes = [
            *((leaf.size, width) for leaf in state),
            *((count * leaf.size, width) for leaf in records),
            (1, width),
        ]
        results = [*state, *records, running]

        def kernel(given: list[Any], made: list[Any]) -> None:
            mine, refs = pl.ds(lax.axis_index("block") * BLOCK, BLOCK), iter(given)

            def read(leaves: list[Any], *where: Any) -> Elements:
                pairs = zip(leaves, refs, strict=False)
                return [[_as(ref[i, *where], leaf.dtype) for i in range(leaf.size)] for leaf, ref in pairs]

            def write(ref: Any, first: Any, elements: list[Any]) -> None:
                for i, element in enumerate(elements):
                    ref[first + i, mine] = element.astype(stored(element.dtype))

            shared, columns = read(common), [next(refs) for _ in rows]
            constant, start = read(fixed, mine), read(state, mine)

            def one_row(i: Any, state: Elements) -> Elements:
                arguments = shared + [[column[i]] for column in columns] + constant + state
                out = mosaic.Lanes(row.program, arguments, row.owned, spread).results()
                for ref, elements in zip(made[len(state) : -1], out[len(state) : -1], strict=True):
                    write(ref, i * len(elements), elements)
                write(made[-1], 0, out[-1])
                return out[: len(state)]

            for ref, elements in zip(made, lax.fori_loop(0, count, one_row, start), strict=False):
                write(ref, 0, elements)

        given = [leaf.ravel() for leaf in (*common, *rows)]
        given += [leaf.reshape(width, leaf.size // width).T for leaf in jax.tree.leaves(own)]
        given = [leaf.astype(stored(leaf.dtype)) if leaf.size else jnp.zeros(1, np.int32) for leaf in given]
        out = plgpu.kernel(
            lambda *refs: kernel(list(refs[: len(given)]), list(refs[len(given) :])),
            out_type=[
                jax.ShapeDtypeStruct((max(size, 1), width), stored(leaf.dtype))
                for (size, _), leaf in zip(shapes, results, strict=True)
            ],
            grid=(width // BLOCK,),
            grid_names=("block",),
            compiler_params=plgpu.CompilerParams(lowering_semantics=plgpu.LoweringSemantics.Lane),
            interpret=_interpreter() if interpret else None,
        )(*given)
        wanted = [*(leaf.shape for leaf in state), *((count, *leaf.shape[1:]) for leaf in records), ()]
        out = [
            _as(array[:size].T.reshape(width, *shape), leaf.dtype)
            for array, (size, _), shape, leaf in zip(out, shapes, wanted, results, strict=True)
        ]
        return jax.tree.unflatten(jax.tree.structure(row.results), out)

    return tile


def _as(value: Any, dtype: Any) -> Any:
    return value != 0 if dtype == np.bool_ else value


def _interpreter() -> Any:
    from jax._src.pallas.mosaic_gpu.interpret.params import InterpretGPUParams

    return InterpretGPUParams()
