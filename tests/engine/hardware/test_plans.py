"""The loop gives under each back end what it gives under plain `vmap` and XLA, and says which one ran."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxlyap as jl
from jaxlyap.backends.native import kernel, machine
from tests import oracles
from tests.oracles import HENON_HEILES_START as X0

HH = jl.models.HenonHeiles()
STARTS = X0 + 1e-2 * np.random.default_rng(0).normal(size=(21, 4))
CHAIN = jl.models.PBD("A" * 13)
LORENZ = jl.Flow(lambda x: jnp.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]))
LOGISTIC, POINTS = jl.Map(lambda x: 4 * x * (1 - x)), np.linspace(0.1, 0.4, 20)[:, None]


@pytest.mark.parametrize(
    ("system", "x0", "k", "backend"),
    [
        (HH, STARTS, 4, "native"),
        (LORENZ, STARTS[0, 1:], 1, "native"),
        (LORENZ, STARTS[:, 1:], 1, "native"),
        (CHAIN, CHAIN.initial_state(), 1, "native"),
        (CHAIN, CHAIN.initial_state(count=2), 26, "native+xla"),
    ],
    ids=["members in lanes", "sequences in lanes", "lanes that stop apart", "sweeps", "band and Cholesky QR"],
)
def test_the_fast_path_equals_the_plain_one(monkeypatch, system, x0, k, backend):
    fast = jl.spectrum(system, x0, 1, k=k, samples=5)
    monkeypatch.setenv("JAXLYAP_PLAN", "plain")
    plain = jl.spectrum(system, x0, 1, k=k, samples=5)
    assert (fast.settings.backend, plain.settings.backend) == (backend, "xla")
    for name in ("exponents", "history", "state", "basis"):
        np.testing.assert_allclose(getattr(fast, name), getattr(plain, name), atol=1e-10)


def _rate(r, x):
    return jl.spectrum(jl.Map(lambda x: r * x * (1 - x)), x, 1).exponents[..., 0].sum()


@pytest.mark.parametrize(
    ("transformed", "expected"),
    [
        (_rate, np.log(4 - 8 * POINTS).sum()),
        (jax.vmap(_rate, (None, 0)), np.log(4 - 8 * POINTS[:, 0])),
        (jax.jacfwd(_rate), len(POINTS) / 4),
        (jax.grad(_rate, 1), -2 / (1 - 2 * POINTS)),
    ],
    ids=["jit", "vmap", "forwards", "backwards"],
)
def test_transforms_call_kernels_and_leave_xla_no_loop(transformed, expected):
    program = jax.jit(transformed).lower(4.0, POINTS)
    assert "custom_call @jaxlyap_" in program.as_text()
    assert "stablehlo.while" not in program.as_text()
    np.testing.assert_allclose(program.compile()(4.0, POINTS), expected, rtol=1e-13)


@pytest.mark.slow
def test_the_gradient_of_a_flow_is_one_kernel():
    """The exponent of x' = ax is a. Steps that follow the error have the most loops for reverse mode to recompute."""
    program = jax.jit(jax.grad(lambda a: jl.spectrum(jl.Flow(lambda x: a * x), 1.0, 1).exponents[0])).lower(-0.5)
    assert "stablehlo.while" not in program.as_text()
    np.testing.assert_allclose(program.compile()(-0.5), 1, rtol=1e-8)


def test_an_exported_program_needs_no_kernel():
    exported = jax.export.export(jax.jit(_rate))(4.0, POINTS)
    assert "jaxlyap_" not in exported.mlir_module()
    np.testing.assert_allclose(exported.call(4.0, POINTS), np.log(4 - 8 * POINTS).sum(), rtol=1e-13)


def _raising(error):
    def raises(*_, **__):
        raise error

    return raises


@pytest.mark.parametrize(
    "processor",
    [("powerpc64le-unknown-linux-gnu", "pwr9", ""), ("x86_64-unknown-linux-gnu", "ivybridge", "+avx,-fma")],
    ids=["another kind", "no FMA"],
)
def test_xla_runs_it_on_a_processor_without_kernels(no_kernels, monkeypatch, processor):
    monkeypatch.setattr(machine, "host", lambda: machine.Processor(*processor))
    found = jl.spectrum(LOGISTIC, POINTS, 1)
    assert found.settings.backend == "xla"
    np.testing.assert_allclose(found.exponents, np.log(4 - 8 * POINTS), atol=1e-14)


def test_any_other_error_of_the_compiler_is_raised(no_kernels, monkeypatch):
    monkeypatch.setattr(kernel, "module_for", _raising(KeyError("a bug")))
    with pytest.raises(KeyError, match="a bug"):
        jl.spectrum(LOGISTIC, POINTS, 1)


def test_calls_that_jax_keeps_whole_are_native_too():
    found = jl.spectrum(
        jl.Map(lambda x: jnp.einsum("ij,j", jnp.diag(jnp.array([2, 0.5])), x)), [0, 0], 5, basis=np.eye(2)
    )
    assert found.settings.backend == "native"
    np.testing.assert_allclose(found.exponents, np.log([2, 0.5]))


def test_compile_options_are_given_in_one_place():
    sources = Path(jl.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if "compiler_options" in path.read_text(encoding="utf-8")] == ["xla.py"]


@pytest.mark.parametrize(
    ("system", "x0"), [(HH, STARTS), (CHAIN, CHAIN.initial_state(count=3))], ids=["small", "chain"]
)
def test_the_program_lowers_for_cuda_with_nothing_of_the_cpu(system, x0):
    program = jax.jit(lambda x: jl.clvs(system, x, 3, transient=2).vectors)
    text = jax.export.export(program, platforms=["cuda"])(x0).mlir_module()
    assert "stablehlo.while" in text
    assert "jaxlyap_" not in text
    assert "lapack" not in text


def _ring(n):
    return 3 * np.eye(n) - np.roll(np.eye(n), 1, 0) - np.roll(np.eye(n), -1, 0)


def _by_indices(q):
    return (q @ q + jnp.sum((q[np.roll(np.arange(len(q)), 1)] - q) ** 2)) / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("potential", "n"),
    [
        (_by_indices, 3),
        (_by_indices, 20),
        (lambda q: jnp.fft.fft(_ring(6)[0]).real @ jnp.abs(jnp.fft.fft(q)) ** 2 / 12, 6),
        (lambda q: q @ jnp.linalg.solve(np.linalg.inv(_ring(6)), q) / 2, 6),
        (lambda q: q @ _ring(20) @ q / 2, 20),
    ],
    ids=["few indices", "many indices", "FFT", "linear solve", "matrix"],
)
def test_any_jax_function_runs(potential, n):
    system = jl.Hamiltonian(lambda q, p: p @ p / 2 + potential(q))
    x0, basis = np.cos(np.arange(2.0 * n) ** 2), np.eye(2 * n)[:, :2]
    result = jl.spectrum(system, x0, 1, dt=0.02, basis=basis)
    x, w = oracles.carry(lambda z: np.concatenate([z[n:], -_ring(n) @ z[:n]]), x0, basis, 1)
    np.testing.assert_allclose(result.state, x, atol=1e-8)
    np.testing.assert_allclose(result.exponents, np.log(np.abs(np.diag(np.linalg.qr(w)[1]))), atol=1e-8)


def test_a_long_chain_runs():
    """Uniform motion of a long chain is that of one site."""
    long, short = (jl.spectrum(jl.models.PBD("A" * n), np.repeat([0.0, 0.03], n), 0.3, k=1) for n in (4200, 12))
    np.testing.assert_allclose(long.state[::4200], short.state[::12], atol=1e-13)


@pytest.mark.parametrize("n", [3, 20], ids=["scalars", "arrays"])
def test_an_ensemble_of_chains_that_index_their_neighbours(n):
    starts = np.random.default_rng(0).normal(size=(20, 2 * n))
    result = jl.spectrum(jl.Hamiltonian(lambda q, p: p @ p / 2 + _by_indices(q)), starts, 1, dt=0.02, k=1)
    rates, modes = np.linalg.eigh(_ring(n))
    q, p = starts[:, :n] @ modes, starts[:, n:] @ modes
    expected = (q * np.cos(rates**0.5) + p * np.sin(rates**0.5) / rates**0.5) @ modes.T
    np.testing.assert_allclose(result.state[:, :n], expected, atol=1e-9)
    assert result.settings.backend == "native"
