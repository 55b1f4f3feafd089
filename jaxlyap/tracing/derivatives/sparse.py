"""The product of a Jacobian with many vectors, with the Jacobian read from the program and formed once.

Most elements in a program depend on few of the argument's: a pair's distance on two particles, a cosine on one angle.
So their derivatives are followed as a few terms each. A long sum keeps its terms until it is used more than once, as
a mean field is. It is then multiplied out for every vector, and becomes a source for later terms. So does the result
of any operation that has no rule here. Pair forces come to one matrix product, and a mean field to a diagonal and a
few outer products.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...arrays import AnyArray
from ..fallback import Declined, optional
from ..interpret import Value, is_constant
from ..primitives import AnyJaxpr, Aval, Equation, bind, move, moved_operands, multiplications, reduced, scatter_targets
from ..program import Program
from .assembly import PRODUCT_SPEED, Sources
from .linear import Node, Step, linearised, staged
from .terms import Layer, Pile, Tangent, as_pile, either, merged, sent

# These are estimates, for pair forces and mean fields. experiments/benchmarks/derivatives.py times those.
#: The most layers in a tangent, and the longest sum whose terms stay in layers.
_MOST_LAYERS, _SHORT = 24, 4
#: The most terms in a tangent, which bounds the memory that tracing takes.
_MOST_TERMS = 2**25
#: A term costs about as much as this many operations on one element of one vector.
_TERM = 2
#: A product of two matrices costs about this many more, which keeps small models from having one.
_LIBRARY = 2**16

Product = tuple[Float[Array, " m"], Float[Array, "m k"]]


def jacobian_product(f: Callable[[Array], Array], x: Float[Array, " n"], w: Float[Array, "n k"]) -> Product | None:
    """`f(x)` and its Jacobian times `w`; or None, if a forward derivative for each vector is the better way."""
    return _product(Program(f, x), x, w)


@jax.jit
def _product(program: Program, x: Array, w: Array) -> Product | None:
    """The stages of a step have equal programs, so this is traced once for all. Of a declined try, nothing stays."""
    jvp = jax.make_jaxpr(lambda x, v: jax.jvp(program, (x,), (v,)))(x, x)
    closed = optional("a shared Jacobian", lambda: jax.make_jaxpr(functools.partial(_formed, jvp))(x, w))
    if closed is None:
        return None
    value, pushed = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, x, w)
    return value, pushed


def _formed(jvp: AnyJaxpr, x: Array, w: Array) -> Product:
    linear, k = linearised(jvp, x), w.shape[1]
    plain_cost = k * sum(_cost(step.eqn) for step in linear.steps)
    sources, terms = Sources(w), 0
    tangents = {linear.start: sources.first}
    for step in linear.steps:
        results = _followed(step, [tangents[v] if isinstance(v, Node) else v for v in step.operands], sources)
        for node, var, tangent in zip(step.results, step.eqn.outvars, results, strict=True):
            tangent = tangent if var.aval.size else Tangent()
            is_shared_sum = tangent.piles and (node.uses > 1 or var.aval.size == 1)
            settles = is_shared_sum or len(tangent.layers) > _MOST_LAYERS
            tangents[node] = _as_source(tangent, var.aval, sources) if settles else tangent
            terms += 0 if moved_operands(step.eqn) else tangent.size()
            if _TERM * terms > plain_cost or tangent.size() > _MOST_TERMS:
                raise Declined("it has too many terms")
    pushed = sources.product(tangents[linear.end], linear.value)
    if _TERM * terms + k * sources.work + (_LIBRARY if sources.dense else 0) >= plain_cost:
        raise Declined("it would be no faster")
    return linear.value, pushed


def _cost(eqn: Equation) -> int:
    """About how many operations an equation takes."""
    if eqn.primitive.name == "dot_general":
        return multiplications(eqn) // PRODUCT_SPEED
    is_free = moved_operands(eqn) and eqn.primitive.name != "gather"
    return 0 if is_free else max(atom.aval.size for atom in (*eqn.invars, *eqn.outvars))


def _as_source(tangent: Tangent, aval: Aval, sources: Sources) -> Tangent:
    return sources.add(sources.product(tangent, aval))


def _followed(step: Step, operands: list[Value], sources: Sources) -> Sequence[Tangent]:
    """The tangents that an equation gives."""
    eqn, name = step.eqn, step.eqn.primitive.name
    places = [i for i, value in enumerate(operands) if isinstance(value, Tangent)]
    types = {atom.aval.dtype for atom in (*(eqn.invars[i] for i in places), *eqn.outvars)}
    if not all(jnp.issubdtype(dtype, jnp.inexact) for dtype in types):
        raise Declined(f"{name} isn't linear in its tangents")
    linear = _linear_operands(eqn, places)
    if len(types) == 1 and set(places) <= set(linear) and all(i in places or step.zeros[i] for i in linear):
        given = [Tangent() if i in linear and i not in places else value for i, value in enumerate(operands)]
        rule = _moved if moved_operands(eqn) else _RULES[name]
        results = rule(eqn, given, sources)
        if results is not None:
            return results

    def on_one(*vectors: AnyArray) -> list[AnyArray]:
        own = dict(zip(places, vectors, strict=True))
        return bind(eqn, [own[i] if i in own else staged(value) for i, value in enumerate(operands)])

    sources.work += _cost(eqn)
    vectors = [sources.product(operands[i], eqn.invars[i].aval) for i in places]
    return list(map(sources.add, jax.vmap(on_one, -1, -1)(*vectors)))


def _linear_operands(eqn: Equation, tangents: list[int]) -> Sequence[int]:
    """The operands in which an equation is linear; none if it has no rule."""
    name = eqn.primitive.name
    if name not in _RULES:
        return moved_operands(eqn)
    special = {"mul": tangents[:1], "div": [0], "select_n": range(1, len(eqn.invars)), "scatter-add": [0, 2]}
    return special.get(name, range(len(eqn.invars)))


def _elementwise(eqn: Equation, operands: list[Value], sources: Sources) -> list[Tangent]:
    """The sum, over the operands that are tangents, of the equation with that one alone."""
    name, out = eqn.primitive.name, eqn.outvars[0].aval
    layers, piles = [], []
    for i, (tangent, atom) in enumerate(zip(operands, eqn.invars, strict=True)):
        if not isinstance(tangent, Tangent):
            continue
        if atom.aval.shape != out.shape:
            tangent = _as_source(tangent, atom.aval, sources) if tangent.piles else tangent
            spread = functools.partial(_spread, shape=out.shape)
            tangent = Tangent([Layer(*map(spread, layer)) for layer in tangent.layers])
        others = [value for value in operands if not isinstance(value, Tangent)]
        act = functools.partial(_acted, name, i)
        layers.append([Layer(columns, act(c, *others)) for columns, c in tangent.layers])
        for pile in tangent.piles:
            own = [_spread(v, out.shape).ravel()[np.maximum(pile.rows, 0)] if v.ndim else v for v in others]
            piles.append(pile._replace(coefficients=act(pile.coefficients, *own)))
    return [Tangent(merged(layers), piles)]


def _spread(value: AnyArray, shape: Sequence[int]) -> AnyArray:
    return np.broadcast_to(value, shape) if is_constant(value) else jnp.broadcast_to(value, shape)


def _acted(name: str, place: int, coefficients: AnyArray, other: AnyArray = None) -> AnyArray:
    """What an operation makes of the coefficients of its operand in this place, given the one that is no tangent."""
    if name == "neg" or (name, place) == ("sub", 1):
        return -coefficients
    if other is None:
        return coefficients
    if name == "select_n":
        return either("where", other == place - 1, coefficients, np.zeros((), coefficients.dtype))
    return either("multiply" if name == "mul" else "divide", coefficients, other)


def _moved(eqn: Equation, operands: list[Value], sources: Sources) -> list[Tangent] | None:
    """Layers are rearranged as the array is. A pile's terms are sent after their elements, unless one is copied."""
    places, avals = moved_operands(eqn), [atom.aval for atom in eqn.invars]
    if not all(is_constant(value) for i, value in enumerate(operands) if i not in places):
        return None

    def moved(values: dict[int, AnyArray], blank: AnyArray) -> Value:
        """The equation's results, with these arrays in some of the places and `blank` all over the others."""
        full = [values.get(i, np.full(avals[i].shape, blank)) if i in places else v for i, v in enumerate(operands)]
        return move(eqn, full) if all(map(is_constant, full)) else bind(eqn, list(map(staged, full)))

    if moved({}, 0) is None:
        return None
    tangents, piles = {i: operands[i] for i in places}, [list[Pile]() for _ in eqn.outvars]
    for i in (i for i in places if operands[i].piles):
        origins = [origin.ravel() for origin in moved({i: np.arange(avals[i].size).reshape(avals[i].shape)}, -1)]
        if any(np.bincount(origin + 1)[1:].max(initial=0) > 1 for origin in origins):
            tangents[i] = _as_source(operands[i], avals[i], sources)
            continue
        for found, origin in zip(piles, origins, strict=True):
            targets = np.full(avals[i].size + 1, -1)
            targets[origin] = np.arange(origin.size)
            found += sent(operands[i].piles, targets[:-1])
    layers: list[list[Layer]] = [[] for _ in eqn.outvars]
    for depth in range(max(len(tangent.layers) for tangent in tangents.values())):
        level = {i: tangent.layers[depth] for i, tangent in tangents.items() if depth < len(tangent.layers)}
        columns = moved({i: layer.columns for i, layer in level.items()}, -1)
        zero = np.zeros((), eqn.outvars[0].aval.dtype)
        coefficients = moved({i: layer.coefficients for i, layer in level.items()}, zero)
        for kept, layer in zip(layers, map(Layer, columns, coefficients), strict=True):
            if (layer.columns >= 0).any():
                kept.append(layer)
    return list(map(Tangent, layers, piles))


def _sum(eqn: Equation, operands: list[Value], _: Sources) -> list[Tangent]:
    """Terms of one column are added. The others stay in layers if the sum is short, and otherwise become piles."""
    (tangent,), axes, shape = operands, tuple(eqn.params["axes"]), eqn.invars[0].aval.shape
    members = reduced(eqn, np.arange(math.prod(shape)).reshape(shape))
    targets = np.empty(members.size, int)
    targets[members] = np.arange(len(members))[:, None]
    groups, rest = [], []
    for layer in tangent.layers:
        columns = layer.columns.max(axes, keepdims=True)
        if ((layer.columns == columns) | (layer.columns < 0)).all():
            groups.append([Layer(columns.squeeze(axes), layer.coefficients.sum(axes))])
        else:
            rest.append(layer)
    if members.shape[1] <= _SHORT:
        for place in np.ndindex(*(shape[axis] for axis in axes)):
            index = (*(place[axes.index(a)] if a in axes else slice(None) for a in range(len(shape))), ...)
            groups.append([Layer(columns[index], coefficients[index]) for columns, coefficients in rest])
        rest = []
    return [Tangent(merged(groups), sent([*map(as_pile, rest), *tangent.piles], targets))]


def _scattered(eqn: Equation, operands: list[Value], _: Sources) -> list[Tangent] | None:
    base, indices, updates = operands
    if not is_constant(indices):
        return None
    return [Tangent(base.layers, [*base.piles, *sent(updates.piled(), scatter_targets(eqn, indices))])]


_RULES: dict[str, Callable[[Equation, list[Value], Sources], list[Tangent] | None]] = {
    **dict.fromkeys(("add", "add_any", "sub", "neg", "mul", "div", "select_n", "convert_element_type"), _elementwise),
    "reduce_sum": _sum,
    "scatter-add": _scattered,
}
