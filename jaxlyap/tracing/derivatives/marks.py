"""Identities that mark a tangent, and leave no trace in a program that isn't differentiated forwards."""

from collections.abc import Callable

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ...arrays import AnyArray


def _identity(name: str, evaluate: Callable[[AnyArray], AnyArray]) -> Primitive:
    primitive = Primitive(name)
    primitive.def_impl(evaluate)
    primitive.def_abstract_eval(lambda aval: aval)
    mlir.register_lowering(primitive, lambda _, x: [evaluate(x)])
    batching.primitive_batchers[primitive] = lambda xs, axes: (primitive.bind(evaluate(*xs)), *axes)
    ad.deflinear2(primitive, lambda cotangent, _: [cotangent])
    return primitive


def _refuse(_: AnyArray) -> AnyArray:
    raise TypeError(
        "Tangent vectors need forward derivatives, and the backward rule of a jax.custom_vjp here can't give them, "
        "since it isn't linear in the cotangent. Leave out any clipping of gradients, or write the derivative with "
        "jax.custom_jvp, as f.defjvp(lambda xs, dxs: (f(*xs), slope(*xs) * dxs[0]))."
    )


#: The tangent of a formula's argument. Where it is a constant 0, it stands for no dependence at all.
SEED = _identity("seed", lambda x: x)
#: A tangent that may only be transposed.
BACKWARDS_ONLY = _identity("backwards_only", _refuse)


@jax.custom_jvp
def seeded(x: AnyArray) -> AnyArray:
    """`x`, whose tangent's known zeros the compiler may fold away. It multiplies by any other 0, which may give NaN."""
    return x


seeded.defjvp(lambda primals, tangents: (seeded(*primals), SEED.bind(*tangents)))
