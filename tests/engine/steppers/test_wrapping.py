"""Steppers that wrap one another, and the probes that pause, which releases 0.1 and 0.2 offered in their place."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxlyap as jl
from jaxlyap.engine import Probe, Run, Schedule, Wrapper

SPRING = jl.Hamiltonian(lambda q, p: (p @ p + q @ q) / 2)
CLOCK = jl.Flow(lambda x: [x[1], -x[0] - 0.2 * x[1] + jnp.sign(x[1])])
WAYS = {"fixed": {"dt": 0.05}, "chosen": {}, "controlled": {"integrator": "gbs10"}}


@pytest.fixture(scope="module")
def manual():
    """The names of the manual's two steppers, after each example."""
    page = (Path(__file__).parents[3] / "docs" / "architecture.md").read_text(encoding="utf-8")
    names, after = {"__name__": "example"}, []
    for example in re.findall(r"```python\n(.*?)```", page, re.DOTALL)[:2]:
        exec(example, names)
        after.append(dict(names))
    return after


def test_the_manuals_wrapper(manual):
    """At speed 1 and at most 0.3 a step, halving what is left gives 1/4, 3/16, 9/32 and then the last 9/32."""
    orbit = manual[0]["orbit"]
    assert (orbit.x.item(), orbit.pace.notes["count"].item()) == (pytest.approx(1), 4)


@pytest.mark.parametrize("options", [{}, {"dt": 0.07}])
def test_the_manuals_floor(manual, options):
    """Each bounce lasts 2, and halves a change in the speed."""
    np.testing.assert_allclose(manual[1]["orbit"].growth[0] / 2000, [0, -np.log(2) / 2], atol=1e-6)
    with Run("ball", jl.Flow(lambda x: [x[1], -1.0]), [[h, 0] for h in np.geomspace(0.01, 9, 20)], options) as run:
        run = run.wrapping(manual[1]["Floor"])
        orbit = run.skip(Probe(), run.start(), run.steps(140, "transient"))
        orbit, _ = run.advance(Probe(), orbit, run.schedule(run.steps(140, "t")))
    np.testing.assert_allclose(orbit.growth / 140, np.tile([0, -np.log(2) / 2], (20, 1)), atol=1e-6)


class OnSphere(Wrapper):
    def try_step(self, member, walk, longest):
        after = self.inner.try_step(member, walk, longest)
        x, push = jax.linearize(lambda x: x / jnp.linalg.norm(x), after.x)
        return after._replace(x=x, w=jax.vmap(push, 1, 1)(after.w))


@pytest.mark.parametrize("options", [{}, {"dt": 0.05}])
def test_a_projection_gives_no_exponent_for_the_vector_that_it_flattens(options):
    """On the sphere the orbit turns to the fastest axis, and the others fall behind at the differences in rate."""
    system, starts = jl.Flow(lambda x: np.array([1.0, 0, -2]) * x), np.random.default_rng(0).normal(size=(16, 3))

    def end(k):
        with Run("sphere", system, starts, options | {"k": k}) as run:
            run = run.wrapping(OnSphere)
            orbit = run.skip(Probe(), run.start(), run.steps(40, "transient"))
            return run.advance(Probe(), orbit, run.schedule(run.steps(10, "t")))[0]

    np.testing.assert_allclose(end(2).growth / 10, np.tile([-1, -3], (16, 1)), atol=1e-6)
    assert (end(3).status == jl.Status.COLLAPSED).all()


class Short(Wrapper):
    def try_step(self, member, walk, longest):
        return self.inner.try_step(member, walk, jnp.minimum(longest, 0.3))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("system", "exponents"), [(SPRING, [0, 0]), (CLOCK, [0, -0.1])])
def test_a_wrapper_goes_round_any_stepper(system, exponents, way):
    """A relay's cycle has the exponent -0.1 only if its switch is still landed on."""
    with Run("short", system, [1, 1], WAYS[way], finest={"t": 500}) as run:
        run = run.wrapping(Short)
        orbit = run.skip(Probe(), run.start(), run.steps(200, "transient"))
        orbit, _ = run.advance(Probe(), orbit, run.schedule(run.steps(500, "t")))
    np.testing.assert_allclose(orbit.growth[0] / 500, exponents, atol=1e-3)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("coordinate", "value"), [(1, 0), (0, 0.5)])
def test_a_section_on_a_switch_and_beside_it(coordinate, value, way):
    def crossing(_, x):
        return x[coordinate] - value

    def turning(_, x):
        return x[1]

    turning.terminal, t, x, push, times = True, 0, [1, 1], 1, []
    while len(times) < 6:
        turning.direction = -push
        field = lambda _, x, push=push: [x[1], -x[0] - 0.2 * x[1] + push]  # noqa: E731
        solved = solve_ivp(field, (t, t + 9), x, "DOP853", events=[turning, crossing], rtol=1e-13, atol=1e-13)
        times += list(solved.t_events[0 if coordinate else 1])
        t, x, push = solved.t[-1], solved.y[:, -1], -push
    result = jl.section(CLOCK, [1, 1], 6, coordinate, value, 0, **WAYS[way])
    np.testing.assert_allclose(result.times, times[:6], atol=1e-8)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("angle", [3.1, np.pi - 1e-3])
def test_a_crossing_just_before_a_functions_jump(angle, way):
    result = jl.section(SPRING, [1, 0], 20, lambda z: jnp.arctan2(-z[1], z[0]), angle, **WAYS[way])
    np.testing.assert_allclose(result.times, angle + 2 * np.pi * np.arange(20), atol=1e-7)


@pytest.mark.parametrize("way", WAYS)
def test_a_surface_that_varies_far_faster_than_the_orbit(way):
    """Up to eight waves in a given step."""
    free, speeds = jl.Hamiltonian(lambda q, p: p @ p / 2), np.geomspace(1, 1000, 200)
    result = jl.section(free, np.stack([0 * speeds, speeds], 1), 200, lambda z: jnp.sin(z[0]), 0.95, **WAYS[way])
    phases = np.broadcast_to(np.arcsin(0.95) + 2 * np.pi * np.arange(200), (200, 200))
    np.testing.assert_allclose(result.times * speeds[:, None], phases, atol=1e-7)


@pytest.mark.parametrize("function", [lambda z: z[0], lambda z: jnp.sin(z[0])])
def test_a_function_that_crosses_where_its_angle_wraps(function):
    rotor = jl.Hamiltonian(lambda q, p: p @ p / 2, wrap=0)
    result = jl.section(rotor, [1, 1], 30, function, dt=0.1)
    np.testing.assert_allclose(result.times, 2 * np.pi * np.arange(1, 31) - 1, atol=1e-10)


class Falls(Probe):
    """Pauses at the end of each step in which q turns negative. Its memo is whether it has, and the last q."""

    pauses, reads_r = True, False

    def update(self, member, orbit, interval):
        return (interval.before.x[0] > 0) & (orbit.x[0] <= 0), member.time(interval.before)

    def record(self, member, orbit):
        return {"times": jnp.where(orbit.memo[0], jnp.stack([orbit.memo[1], member.time(orbit)]), np.nan)}

    def paused(self, orbit):
        return orbit.memo[0]

    def resume(self, orbit):
        return jnp.zeros((), bool), orbit.memo[1]

    def limits(self, member, orbit):
        return 0.25 / member.setup.dt, 1


@pytest.mark.parametrize(("way", "transform"), [*((way, None) for way in WAYS), ("controlled", jax.jit)])
def test_a_probe_that_pauses_sees_every_step(way, transform):
    def falls(x0):
        with Run("falls", SPRING, x0, WAYS[way], vectors=0, finest={"t": 4}) as run:
            rows = Schedule(np.full(5, run.steps(4, "t")), np.ones(5, int), np.ones(5, bool))
            return run.advance(Falls(), run.start((run.each(False), run.each(0.0))), rows)[1]["times"][0]

    times = np.asarray((transform(falls) if transform else falls)(np.array([1.0, 0])))
    # Rows of 4 end at π/2, run their length, end at 5π/2, and so on.
    assert np.isnan(times[1::2]).all()
    before, after = times[::2].T
    wanted = np.pi / 2 + 2 * np.pi * np.arange(3)
    assert ((before < wanted) & (wanted <= after) & (after - before < 0.51)).all()


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("value", [-0.5, -4])
def test_a_function_that_is_nan_for_half_of_the_orbit(value, way):
    result = jl.section(SPRING, [1, 0], 200, lambda z: jnp.log(z[0]), value, 0, t_max=100 * np.pi, **WAYS[way])
    angle, turns = np.arccos(np.exp(value)), 2 * np.pi * np.arange(50)
    assert result.count == 100
    np.testing.assert_allclose(result.times[:100], np.sort([*turns + angle, *turns + 2 * np.pi - angle]), atol=1e-6)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("function", "half"),
    [
        (lambda z: jnp.linalg.norm(z - jnp.array([0, -1.0])), 2 * np.arcsin(0.001)),
        (lambda z: jnp.abs(z[0]) + jnp.maximum(z[1], 0), np.arcsin(0.002)),
    ],
)
def test_both_crossings_at_a_functions_corner(function, half, way):
    result = jl.section(SPRING, [1, 0], 60, function, 0.002, 0, **WAYS[way])
    middles = np.pi / 2 + 2 * np.pi * np.arange(30)
    np.testing.assert_allclose(result.times, np.sort([*middles - half, *middles + half]), atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"dt": 0.1}, {"dt": 1}])
def test_a_difference_of_angles_crosses_only_where_the_wrapped_ones_do(options):
    torus = jl.Flow(lambda z: [1.0, 2**0.5], wrap=[0, 1])
    result = jl.section(torus, [0, 0], 200, lambda z: z[1] - z[0], 1.0, **options)
    times = (1 + 2 * np.pi * np.arange(400)) / (2**0.5 - 1)
    np.testing.assert_allclose(result.times, times[times % (2 * np.pi) < 2 * np.pi - 1][:200], rtol=1e-10)
