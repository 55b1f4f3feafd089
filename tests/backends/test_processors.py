"""Machine code for other processors than this one."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxlyap.backends.native import machine
from jaxlyap.backends.native.kernel import module_for
from tests.backends import programs
from tests.backends.building import by_xla, runner, traced

HASWELL = machine.Processor("x86_64-unknown-linux-gnu", "haswell", "+avx2,+fma")
SKYLAKE = machine.Processor("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx512f,+fma")
#: With each, what its object files have at some offset: ELF's number for the machine, or Mach-O's.
TARGETS = {
    "arm64 Linux": (machine.Processor("aarch64-unknown-linux-gnu", "generic", ""), 18, b"\xb7\0"),
    "arm64 macOS": (machine.Processor("arm64-apple-darwin", "apple-m1", ""), 4, b"\x0c\0\0\x01"),
    "AVX2": (HASWELL, 18, b"\x3e\0"),
    "AVX-512": (SKYLAKE, 18, b"\x3e\0"),
}


def varied(x):
    """A little of everything that a processor has its own instructions for."""
    i = (4 * x).astype(np.int32)

    def turn(_, x):
        y = jnp.sin(x) * jnp.exp(jnp.roll(x, 1)) + jnp.log1p(jnp.maximum(x, x[::-1]) ** 2)
        return lax.cond(y[0] > 0, lambda: jnp.tanh(y).at[i].add(0.25), lambda: y / jnp.sqrt(y @ y))

    rounded = jnp.round(x.astype(np.float32)) + jnp.floor(x)
    return lax.fori_loop(0, i[0] % 3, turn, x), x[i], rounded, i // i[1] << 2, x > 0, x.astype(np.uint64)


def example(size):
    x = np.random.default_rng(size).normal(size=(11, size))
    return x, traced(varied, [x], [True])


@pytest.mark.parametrize("target", TARGETS)
def test_a_module_assembles(target):
    processor, offset, mark = TARGETS[target]
    for size, lanes, effort in ((3, processor.lanes, 1), (3, 1, 0), (29, 1, 1), (29, processor.lanes, 0)):
        code = machine.assemble(module_for(example(size)[1], [True], lanes, processor).text, processor, effort)
        assert code[offset:].startswith(mark)


@pytest.fixture
def avx2():
    host = machine.host()
    if not {"+avx2", "+bmi2"} <= set(host.features.split(",")):
        pytest.skip("this processor can't run AVX2")
    processor = HASWELL._replace(triple=host.triple)

    def compiled(closed, owned, lanes):
        module = module_for(closed, owned, lanes, processor)
        return runner(closed, module, machine.assemble(module.text, processor, 1))

    return compiled


@pytest.mark.parametrize("size", [3, 29])
def test_avx2_gives_the_results_of_xla(avx2, size):
    x, closed = example(size)
    expected = by_xla(varied, [x], [True])
    for lanes in (1, 4):
        for result, wanted in zip(avx2(closed, [True], lanes)([x], 11), expected, strict=True):
            np.testing.assert_allclose(result, wanted, 1e-12, 1e-14)


def test_avx2_runs_random_programs(avx2):
    for seed in range(100, 106):
        function, arguments, owned = programs.program(seed)
        closed = traced(function, arguments, owned)
        expected, slack = programs.expected(closed, arguments, owned)
        results = avx2(closed, owned, 4 if seed % 2 else 1)(arguments, programs.MEMBERS)
        for result, wanted in zip(results, expected, strict=True):
            np.testing.assert_allclose(result, wanted, 0, slack)
