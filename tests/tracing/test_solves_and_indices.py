"""Small linear systems and computed indices become plain arithmetic, with the same values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlyap.backends.ir.translate import objection
from jaxlyap.tracing import Program

X = np.random.default_rng(0).normal(size=4)
#: It needs pivoting.
A = np.array([[0, 2.0, 1], [1, 0, 3], [4, 1, 0]])


def pairs(x):
    i, j = jnp.triu_indices(4, 1)
    return jnp.sum(1 / (1 + (x[i] - x[j]) ** 2))


FUNCTIONS = {
    "solve": lambda x: x[:3] @ jnp.linalg.solve(A * jnp.cos(x[:3, None] - x[1:]), x[1:]),
    "inv": lambda x: (jnp.linalg.inv(A * x[1:]) ** 2).sum(),
    "pairs": pairs,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_compiler_takes_it_and_it_has_jaxs_derivatives(name):
    f = FUNCTIONS[name]
    program = Program(f, X)
    traced = jax.jit(lambda x: (program(x), jax.hessian(program)(x))).trace(X)
    assert objection(traced.jaxpr.jaxpr) is None
    value, hessian = traced.lower().compile()(X)
    np.testing.assert_allclose(value, f(X), rtol=1e-13)
    np.testing.assert_allclose(hessian, jax.jit(jax.hessian(f))(X), rtol=1e-11, atol=1e-13)


def test_a_users_own_solve_is_left_alone():
    @jax.jit
    def solve(a, b):
        return a @ b

    np.testing.assert_allclose(Program(lambda x: solve(A, x[:3]), X)(X), A @ X[:3], rtol=1e-14)
