import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxlyap as jl
from jaxlyap.tracing import Program, index_out_of_bounds

X = np.array([1.0, 2.0, 3.0])


def identity(f):
    return jax.tree.structure(Program(f, X))


def scaled_slope(scale):
    @jax.custom_jvp
    def f(x):
        return x**2

    f.defjvp(lambda primals, tangents: (f(*primals), scale * primals[0] * tangents[0]))
    return f


def counted_slope(scale):
    f = jax.custom_jvp(lambda x, n: jnp.ldexp(x, n))
    f.defjvp(lambda xs, dxs: (f(*xs), scale * jax.jvp(jnp.ldexp, xs, dxs)[1]))
    return f


def scaled_pull(scale):
    f = jax.custom_vjp(lambda x: x**2)
    f.defvjp(lambda x: (x**2, x), lambda x, cotangent: (scale * x * cotangent,))
    return f


@pytest.mark.parametrize(
    ("make", "one", "other"),
    [
        pytest.param(lambda c: lambda x: c * x, 1.0, 1.0 + 2e-16, id="a number"),
        pytest.param(lambda c: lambda x: x**c, 2, 3, id="a power"),
        pytest.param(lambda c: lambda x: x[np.array(c)], [0, 1], [0, 2], id="indices"),
        pytest.param(lambda c: lambda x: lax.fori_loop(0, 3, lambda _, v: c * v, x), 2.0, 3.0, id="in a loop"),
        pytest.param(scaled_slope, 2.0, 3.0, id="a forward rule"),
        pytest.param(lambda c: lambda x: counted_slope(c)(x, 2), 2.0, 3.0, id="a rule with a whole number"),
        pytest.param(scaled_pull, 2.0, 3.0, id="a reverse rule"),
    ],
)
def test_programs_are_equal_when_they_compute_the_same(make, one, other):
    assert identity(make(one)) == identity(make(one))
    assert identity(make(one)) != identity(make(other))


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
@pytest.mark.parametrize("array", [np.array, jnp.array])
def test_an_array_that_was_closed_over_is_never_stale(wrap, array):
    def scaling(weights):
        return Program(wrap(lambda x: weights * x), X)

    run = jax.jit(lambda program: program(X))
    for weights in ([1.0, 1.0, 1.0], [1.0, 5.0, 1.0]):
        np.testing.assert_array_equal(run(scaling(array(weights))), X * weights)


def test_derivative_rules_stay():
    matrix, square = np.arange(18.0).reshape(2, 3, 3), scaled_slope(5.0)

    def f(x):
        return jnp.einsum("bij,bj->ib", matrix, matrix @ square(x)) * jax.jit(jnp.dot)(x, x)

    program = Program(f, X)
    rewritten, plain = jax.jit(lambda x: [jax.jvp(g, (x,), (x,)) for g in (program, f)])(X)
    np.testing.assert_array_equal(rewritten, plain)


@pytest.mark.parametrize(
    ("f", "outside"),
    [
        (lambda x: x[3], True),
        (lambda x: x[-4], True),
        (lambda x: x[jnp.arange(3) + 1], True),
        (lambda x: x[2] + x[-3], False),
        (lambda x: x[(jnp.arange(3) + 1) % 3], False),
        (lambda x: x.at[jnp.arange(3) + 1].get(mode="fill", fill_value=0), False),
    ],
)
def test_an_index_outside_its_array_is_found(f, outside):
    assert index_out_of_bounds(jax.make_jaxpr(f)(X)) == ((3,) if outside else None)


class Scaling:
    def __init__(self, factor):
        self.factor = factor

    def __call__(self, x):
        return self.factor * np.asarray(x)

    def __repr__(self):
        return "a text that hides the factor"


@pytest.mark.parametrize("make", [lambda c: lambda x: c * np.asarray(x), Scaling], ids=["a closure", "an object"])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_a_callback_is_never_stale(make, wrap):
    def calling(callback):
        return wrap(lambda x: jax.pure_callback(callback, jax.ShapeDtypeStruct(x.shape, x.dtype), x))

    run = jax.jit(lambda program: program(X))
    for factor in (2.0, 3.0):
        np.testing.assert_array_equal(run(Program(calling(make(factor)), X)), factor * X)
    same = make(2.0)
    assert identity(calling(same)) == identity(calling(same))
    # A checkpoint is resumed in another process, where the callback is another object.
    assert Program(calling(same), X).code.digest == Program(calling(make(2.0)), X).code.digest


def test_library_functions_dont_make_a_program_new_each_time():
    def make():
        return lambda x: jnp.linalg.solve(jnp.diag(x), jax.nn.relu(x)).at[0].add(jnp.sinc(x).prod()) % 2

    assert identity(make()) == identity(make())


def test_seeds_that_round_to_one_float_are_different_programs():
    seeds = [1798142400000000000 + i for i in range(3)]

    def rate(seed):
        return jax.random.uniform(jax.random.key(seed), minval=0.1)

    found = [jl.spectrum(jl.Map(lambda x, seed=seed: rate(seed) * x), 1.0, 5).exponents[0] for seed in seeds]
    np.testing.assert_allclose(found, np.log([rate(seed) for seed in seeds]), rtol=1e-12)
