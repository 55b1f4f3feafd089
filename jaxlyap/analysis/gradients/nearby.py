"""A batch of systems in which every member has a theta of its own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ...arguments import is_traced
from ...arrays import AnyArray, State
from ...systems import Batch, Delay, Flow, System

#: The rows that `make` is given at once.
_ROWS = 64


def in_blocks(f: Callable[..., Any], size: int, *arrays: AnyArray) -> Any:
    """`f` of these arrays' rows, given exactly `size` at a time, since each new number of rows would compile again."""
    count = len(arrays[0])

    def joined(*parts: AnyArray) -> AnyArray:
        xp = jnp if jax.dtypes.issubdtype(parts[0].dtype, jax.dtypes.prng_key) else np
        return xp.concatenate(parts)[:count]

    blocks = (np.arange(first, first + size) % count for first in range(0, count, size))
    return jax.tree.map(joined, *(f(*(array[rows] for array in arrays)) for rows in blocks))


def batch_of(make: Callable[..., tuple[System, State]], *arguments: AnyArray) -> tuple[System, np.ndarray]:
    """The systems and the starts that `make` gives for each row of the arguments. What they share is held once."""
    traced: list[System] = []

    def varying_leaves(*row: AnyArray) -> tuple[dict[int, AnyArray], State]:
        system, x0 = make(*row)
        traced[:] = system, _opened(system, x0)
        return {i: leaf for i, leaf in enumerate(jax.tree.leaves(traced[1])) if is_traced(leaf)}, x0

    varying, x0 = in_blocks(jax.vmap(varying_leaves), _ROWS, *arguments)
    system, opened = traced
    leaves, structure = jax.tree.flatten(opened)
    first = jax.tree.unflatten(structure, [varying[i][0] if i in varying else leaf for i, leaf in enumerate(leaves)])
    return Batch(first, varying, len(x0), system.dt, system.tau), x0


def _opened(system: Any, x: State) -> System:
    """The system itself, unless its functions close over traced values. Those then become its parameters."""
    params: dict[int, AnyArray] = {}

    def opened(method: Callable[..., AnyArray], *example: AnyArray) -> Callable[..., AnyArray]:
        """The method as a function whose last argument holds all the arrays that it reads. They go in `params`."""
        closed, result = jax.make_jaxpr(lambda *given: method(*given), return_shape=True)(*example)
        jaxpr, structure = closed.jaxpr, jax.tree.structure(result)
        params.update({id(value): value for value in closed.consts})
        places = [list(params).index(id(value)) for value in closed.consts]
        dtypes = [var.aval.dtype for var in (*jaxpr.constvars, *jaxpr.invars)]

        def function(*arguments: AnyArray) -> AnyArray:
            given = [*(arguments[-1][place] for place in places), *arguments[:-1]]
            # A run in single precision casts the parameters, but the trace has fixed their types.
            typed = [v if v.dtype == dtype else v.astype(dtype) for v, dtype in zip(given, dtypes, strict=True)]
            values = jax.core.eval_jaxpr(jaxpr, typed[: len(places)], *typed[len(places) :])
            return jax.tree.unflatten(structure, values)

        function.__name__ = system.name
        return function

    arguments, layout = system.arguments(np.zeros(x.shape, x.dtype), np.float64(0)), system.state_layout
    keywords = {"driven": system.driven, "coordinates": system.coordinates}
    if system.kind is not Delay:
        keywords["wrap"] = system.wrap
    if system.has_linear_part:  # it keeps its layout, by which a run finds the form of that part
        state = layout.shaped(arguments[-1][: len(x) // layout.copies])
        keywords |= {"shape": state.shape, "complex": layout.complex}
        if system.kind is Flow:
            keywords["linear"] = opened(lambda x: layout.shaped(system.linear_part(layout.flat(x))), state)
            function = opened(system.flow, *arguments[:-1], state)
        else:
            keywords |= {"delays": system.lags(), "points": layout.copies}
            function = opened(system.flow, *arguments[:-1], state, np.stack([state] * len(system.lags())))
    else:
        function = opened(system.formula, *arguments)
    own = {id(leaf) for leaf in jax.tree.leaves(system)}
    if not is_traced([value for key, value in params.items() if key not in own]):
        return system
    return system.kind(function, params=list(map(jnp.asarray, params.values())), **keywords)
