"""What the compiler doesn't take raises `Declined`, so that XLA gets it. Any other error would reach the user."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import io_callback

from jaxlyap.backends.ir.graph import Declined
from jaxlyap.backends.native.kernel import Kernel

X = np.arange(6.0)
LIKE_X = jax.ShapeDtypeStruct(X.shape, X.dtype)


def printing(x):
    jax.debug.print("{}", x)
    return x


def in_a_reference(x):
    reference = jax.new_ref(x)
    reference[0] = 1.0
    return reference[...]


def of_shape(*shape):
    return jax.ShapeDtypeStruct(shape, X.dtype)


#: A function, what the reason says, and its arguments if they aren't X.
DECLINED = {
    "sort": (jnp.sort, "sort"),
    "fft": (lambda x: jnp.fft.rfft(x).real, "fft|complex"),
    "qr": (lambda x: jnp.linalg.qr(x.reshape(3, 2)), "qr"),
    "solve": (lambda x: jnp.linalg.solve(x[:4].reshape(2, 2), x[4:]), "calls"),
    "convolution": (lambda x: jnp.convolve(x, x), "conv"),
    "gamma": (lax.lgamma, "lgamma"),
    "a reduction of one's own": (lambda x: lax.reduce(x, 0.0, lambda a, b: a * b + a, [0]), "reduce"),
    "complex inside": (lambda x: jnp.abs(x * 1j), "complex|real"),
    "complex argument": (lambda z: z, "complex", X * 1j),
    "complex argument that is not read": (lambda z, x: x, "complex", X * 1j, X),
    "complex constant": (lambda x: (x, 1j), "complex"),
    "float16": (lambda x: x.astype(np.float16).astype(float), "float16"),
    "bfloat16": (lambda x: x + x, "bfloat16", X.astype(jnp.bfloat16)),
    "int4": (lambda x: x.astype(jnp.int4), "int4"),
    "the tangent of an integer": (lambda x: jax.jvp(jnp.argmax, (x,), (x,)), "type"),
    "key": (lambda key: key, "key", jax.random.key(0)),
    "random numbers": (lambda x: x + jax.random.normal(jax.random.key(0)), "random|key"),
    "token": (lambda x: (x, lax.create_token()), "token"),
    "pure callback": (lambda x: jax.pure_callback(np.sin, LIKE_X, x), "callback"),
    "io callback": (lambda x: io_callback(np.sin, LIKE_X, x), "side effects"),
    "print": (printing, "side effects"),
    "reference": (in_a_reference, "side effects|ref"),
    "large product": (lambda a: a @ a, "large product", of_shape(200, 200)),
    "product of flags": (lambda x: (x > 0) @ (x > 1), "product"),
    "large transpose": (lambda a: a.T, "very large", of_shape(1024, 1024)),
    "split bits": (lambda x: lax.bitcast_convert_type(x, np.uint32), "bits"),
    "function at indices": (lambda x: x.at[1].apply(jnp.sin), "function at indices"),
    "in a scan": (lambda x: lax.scan(lambda x, _: (jnp.sort(x), None), x, length=2), "sort"),
    "in a branch": (lambda x: lax.cond(x[0] > 0, jnp.sort, jnp.sin, x), "sort"),
    "in a loop's test": (lambda x: lax.while_loop(lambda x: jnp.sort(x)[0] < 9, lambda x: x + 1, x), "sort"),
    "print in a loop that nothing reads": (lambda x: (lax.map(printing, x), x)[1], "side effects"),
}


@pytest.mark.parametrize("name", DECLINED)
def test_it_is_declined_with_its_reason(name):
    function, reason, *arguments = DECLINED[name]
    closed = jax.make_jaxpr(function)(*arguments or [X])
    with pytest.raises(Declined, match=reason):
        Kernel(closed, [True] * len(closed.in_avals))


def test_what_nothing_reads_is_no_objection():
    closed = jax.make_jaxpr(lambda x: (jnp.sort(x), jnp.fft.fft(x), 2 * x)[2])(X)
    np.testing.assert_array_equal(Kernel(closed, [True])([X[None]], 1), [[2 * X]])
