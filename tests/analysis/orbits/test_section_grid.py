import jax
import numpy as np
import pytest

import jaxlyap as jl

HH = jl.models.HenonHeiles()
YS, PYS = np.linspace(-0.6, 0.8, 13), np.linspace(-0.45, 0.45, 12)


@pytest.mark.parametrize("direction", [1, -1])
def test_henon_heiles_has_its_closed_form(direction):
    y, py = np.meshgrid(YS, PYS)
    squares = 1 / 4 - py**2 - y**2 + 2 * y**3 / 3
    expected = np.stack([0 * y, y, direction * np.sqrt(np.where(squares > 0, squares, np.nan)), py], -1)
    kept = jl.section_grid(HH, 1 / 8, {"y": YS, "py": PYS}, direction=direction, keep_shape=True)
    np.testing.assert_allclose(kept, expected, atol=1e-14)
    starts = jl.section_grid(HH, 1 / 8, {1: YS, 3: PYS}, direction=direction)
    np.testing.assert_allclose(starts, expected[squares > 0], atol=1e-14)


def test_cross_terms_in_the_kinetic_energy():
    # With u = p1 - 2 p2, the velocity, H = (u² + p2² + q²) / 2. A rising start can have a negative momentum.
    system = jl.Hamiltonian(lambda q, p: ((p[0] - 2 * p[1]) ** 2 + p[1] ** 2 + q @ q) / 2)
    p2 = np.linspace(-0.9, 0.9, 7)
    starts = jl.section_grid(system, 0.5, {3: p2}, value=0.1, state=[0, 0.2, 0, 0])
    np.testing.assert_allclose(starts[:, 2], 2 * p2 + np.sqrt(0.95 - p2**2), atol=1e-14)


def test_a_section_in_a_momentum():
    # px rises where x is negative.
    starts = jl.section_grid(HH, 1 / 8, {"py": PYS}, coordinate="px")
    np.testing.assert_allclose(starts[:, 0], -np.sqrt(1 / 4 - PYS**2), atol=1e-14)


def test_the_derivative_with_the_energy():
    slope = jax.grad(lambda e: jl.section_grid(HH, e, {"py": [0.3, 2.0]}, keep_shape=True)[0, 2])(1 / 8)
    assert slope == pytest.approx(1 / 0.4)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((jl.models.Lorenz63(), 1, {1: YS}), TypeError, "Hamiltonian"),
        ((HH, 1 / 8, YS), TypeError, "grid must give"),
        ((HH, 1 / 8, {"px": YS}), ValueError, "must be different"),
        ((HH, 1 / 8, {"y": 3}), ValueError, "list of values"),
        ((HH, -1, {"y": YS, "py": PYS}), ValueError, "No point"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        jl.section_grid(*arguments)
