import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxlyap import models
from jaxlyap.integrators import candidates, choose
from jaxlyap.systems import Hamiltonian, sweep
from tests.integrators.stepping import DUFFING, frozen

MASSES = np.array([[2.0, 0.3], [0.3, 1.0]])
QUADRATIC, SPLITS, COUPLED = ["srkn14a", "srkn11b"], ["yoshida6", "aba864"], []


def magnetic(q, p, field):
    velocity = p - field * jnp.array([-q[1], q[0]])
    return velocity @ velocity / 2


def driven(function):
    return Hamiltonian(function, driven=True)


KINDS = {
    "Hénon-Heiles": (models.HenonHeiles(), QUADRATIC),
    "a float power": (Hamiltonian(lambda q, p: (p**2.0 + q**4).sum()), QUADRATIC),
    "a mass matrix": (Hamiltonian(lambda q, p: p @ jnp.linalg.solve(MASSES, p) + q @ q), QUADRATIC),
    "an FFT": (Hamiltonian(lambda q, p: p @ p + (jnp.abs(jnp.fft.fft(q)) ** 4).sum()), QUADRATIC),
    "q and p in one array": (Hamiltonian(lambda q, p: (jnp.concatenate([q, p]) ** 2).sum()), QUADRATIC),
    "a driven potential": (driven(lambda t, q, p: p @ p + jnp.cos(q - t).sum()), QUADRATIC),
    "relativistic": (Hamiltonian(lambda q, p: jnp.sqrt(1 + p @ p) + q @ q), SPLITS),
    "a magnetic field": (Hamiltonian(magnetic, params=1.0), COUPLED),
    "a field that is 0 for now": (Hamiltonian(magnetic, params=0.0), COUPLED),
    "a field that is 0 in the first member": (sweep(Hamiltonian(magnetic, params=0.0), params=[0, 1]), COUPLED),
    "coupled only far away": (Hamiltonian(lambda q, p: p @ p * jnp.where(q[0] > 1e6, 2, 1) + q @ q), COUPLED),
    "coupled in a branch": (Hamiltonian(lambda q, p: jax.lax.cond(q[0] > 9, lambda: q @ p, lambda: p @ p)), COUPLED),
    "coupled in a loop": (Hamiltonian(lambda q, p: jax.lax.fori_loop(0, 3, lambda _, h: h * q[0], p @ p)), COUPLED),
    "a driven mass": (driven(lambda t, q, p: p @ p * jnp.exp(-t) + q @ q), COUPLED),
    "the double pendulum": (models.DoublePendulum(), COUPLED),
}


@pytest.mark.parametrize("case", KINDS)
def test_a_hamiltonian_is_split_only_if_it_provably_splits(case):
    system, expected = frozen(KINDS[case][0], 4), KINDS[case][1]
    assert [integrator.name for integrator in candidates(system)] == expected
    assert choose(system).name == ("gauss8" if expected is COUPLED else "aba864")


def test_flows_and_maps():
    flow, henon = frozen(DUFFING, 2), frozen(models.HenonMap(), 2)
    assert candidates(flow) == candidates(henon) == []
    assert (choose(flow).name, choose(flow, "Gauss4").name) == ("dop853", "gauss4")
    assert choose(henon).name == "map"


@pytest.mark.parametrize(
    ("system", "length", "name", "message"),
    [
        (models.DoublePendulum(), 4, "aba864", r"isn't written as T\(p\) \+ V\(q\).*gauss8"),
        (KINDS["relativistic"][0], 4, "srkn14a", "quadratic"),
        (DUFFING, 2, "leapfrog", "needs a Hamiltonian"),
        (DUFFING, 2, "dop835", "Did you mean 'dop853'"),
        (models.HenonMap(), 2, "rk4", "a map is iterated"),
    ],
)
def test_an_integrator_that_does_not_suit_is_refused(system, length, name, message):
    with pytest.raises(ValueError, match=message):
        choose(frozen(system, length), name)
