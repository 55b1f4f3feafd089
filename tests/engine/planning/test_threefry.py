import jax
import numpy as np
import pytest

from jaxlyap.engine.planning import threefry
from jaxlyap.engine.planning.basis import gaussian


@pytest.mark.parametrize(("seed", "stream"), [(0, 0), (2**40 + 7, 13)])
def test_numpy_draws_what_jax_does(seed, stream):
    key = jax.random.key(seed)
    np.testing.assert_array_equal(threefry.words_of(seed), jax.random.key_data(key))
    expected = jax.random.normal(jax.random.fold_in(key, stream), (30, 50)).T
    np.testing.assert_allclose(gaussian(key, stream, 50, 30, float), expected, rtol=1e-12, atol=1e-15)


def test_another_generator_is_left_to_jax():
    key = jax.random.key(0, impl="rbg")
    expected = jax.random.normal(jax.random.fold_in(key, 1), (2, 3)).T
    np.testing.assert_allclose(gaussian(key, 1, 3, 2, float), expected, rtol=1e-12)
