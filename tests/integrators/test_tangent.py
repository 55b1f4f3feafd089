import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlyap import models
from jaxlyap.integrators.tangent import find_band, push

N = 23  # prime, so that the colours can't repeat evenly round the ring
FUNCTIONS = {
    "a ring": (models.Lorenz96(N).flow, (0, 1, N - 2, N - 1)),
    "walls": (jax.grad(lambda q: models.FPUT(N).hamiltonian(q, q * 0)), (0, 1, N - 1)),
    "indices": (jax.grad(lambda q: jnp.cos(q - q[(np.arange(N) + 5) % N]).sum()), (0, 5, N - 5)),
    "pairs": (lambda x: jnp.sin(x - x[:, None]).sum(1), None),
    "a mean field": (lambda x: x * x.sum(), None),
}


@pytest.mark.parametrize("case", FUNCTIONS)
def test_a_push_is_the_jacobian_times_the_vectors(case):
    f, offsets = FUNCTIONS[case]
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=N), rng.normal(size=(N, N))
    band = find_band(f, jax.ShapeDtypeStruct((N,), float))
    assert (band and band.offsets) == offsets

    @jax.jit
    def both(x, w):
        return (f(x), jax.jacfwd(f)(x) @ w), push(f, x, w, band), push(f, x, w[:, :2], band)

    (value, pushed), every, few = both(x, w)
    np.testing.assert_allclose(every[0], value, rtol=0, atol=1e-12)
    np.testing.assert_allclose(every[1], pushed, rtol=0, atol=1e-12)
    np.testing.assert_allclose(few[1], pushed[:, :2], rtol=0, atol=1e-12)
