"""What a program's results depend on, against JAX's own Jacobians; and what it costs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlyap.tracing import dependence, scalar_cost
from tests.tracing.functions import FOLLOWED, FUNCTIONS, MATRIX, X


@pytest.mark.parametrize("case", FUNCTIONS)
def test_dependence_misses_nothing(case, caplog):
    caplog.set_level("DEBUG", "jaxlyap")
    f = FUNCTIONS[case]
    jacobian = jax.jit(jax.vmap(jax.jacfwd(f)))(np.stack([X, -X]))
    pattern, seen = dependence(f, X, np.arange(6)).toarray(), (np.asarray(jacobian) != 0).any(0)
    assert (pattern == seen).all() if case in FOLLOWED else (pattern >= seen).all()
    assert not [record for record in caplog.records if record.name.startswith("jaxlyap")]


def test_the_cost_counts_arithmetic_but_not_moves():
    assert scalar_cost(jax.make_jaxpr(lambda x: jnp.sin(MATRIX @ x[::-1]))(X).jaxpr) == 2 * 36 + 6


def test_dependence_groups_by_label_and_gives_up_when_dense():
    pattern = dependence(lambda x: x[:3] * x[1:4], X, np.array([0, 0, 1, 1, 2, 2]))
    assert pattern.toarray().tolist() == [[True, False, False], [True, True, False], [False, True, False]]
    assert dependence(lambda x: x * x.sum(), X, np.arange(6), most=5) is None
