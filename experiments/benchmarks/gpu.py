"""What direct calls would do on an A100: kernels, waits for the host, traffic and memory. Never time.

Run it with `make gpu-report`, or `python -m experiments.benchmarks.gpu` where JAX's CUDA plugin is installed. It needs
no GPU. Each call is run briefly on the CPU, as if that were an accelerator, to find its programs and count its bytes;
the plugin then compiles those programs. It exits with 1 if one misses a limit.
"""

import argparse
import contextlib
import os
import re
import sys
import time
import types
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np

import jaxlyap as jl
from jaxlyap.engine.driver import chunks
from jaxlyap.engine.hardware import resident, shards
from jaxlyap.engine.hardware.memory import format_bytes
from jaxlyap.engine.hardware.tiles import Way
from jaxlyap.engine.loop import run_rows

from .report import table

#: XLA's description of the device.
_A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    **{f"block_dim_limit_{axis}": n for axis, n in zip("xyz", (2**31 - 1, 2**16 - 1, 2**16 - 1), strict=True)},
    **{f"thread_dim_limit_{axis}": n for axis, n in zip("xyz", (1024, 1024, 64), strict=True)},
}
_DEVICE = types.SimpleNamespace(compute_capability="8.0")


class Case(NamedTuple):
    """A call, given its intervals."""

    title: str
    call: Callable[[int], Any]
    #: The bytes of the records that one more interval adds.
    recorded: int = 0
    #: The most kernels in a step and in a QR, in the program that is tried first.
    most: tuple[float, float] = (np.inf, np.inf)


def cases() -> dict[str, Case]:
    model, chain, orbits = jl.models.HenonHeiles(), jl.models.PBD("A" * 100), 10**5
    starts = np.asarray(model.initial_state()) * np.linspace(0.9, 1, orbits)[:, None]
    axes = {"y": np.linspace(-0.4, 0.6, 400), "py": np.linspace(-0.5, 0.5, 250)}
    grid = jl.section_grid(model, 1 / 8, axes, keep_shape=True)
    chains, tau = chain.initial_state(count=1000), model.tau
    flow = jl.Flow(lambda x: jl.models.Lorenz63().right_side(x, 0.0))
    # The forward pass records the state, the basis and the growths; the backward one C, its growths and the shear.
    sample = orbits * 8 * (4 + 16 + 4 + 16 + 4 + 1)
    return {
        "spectrum": Case("1e5 Hénon-Heiles orbits", lambda n: jl.spectrum(model, starts, n * tau), most=(3, 10)),
        "clvs": Case("their CLVs", lambda n: jl.clvs(model, starts, n * tau, transient=tau), sample, (3, 10)),
        "sparse": Case(
            "their CLVs, saved at the ends only",
            lambda n: jl.clvs(model, starts, n * tau, transient=tau, save_every=n * tau),
            most=(3, 10),
        ),
        "map": Case("their chaos map", lambda n: jl.chaos_map(model, grid, n * tau), most=(3, 10)),
        "flow": Case(
            "1e5 Lorenz orbits, error control", lambda n: jl.spectrum(flow, 30 * starts[:, 1:], n / 50, tau=0.02)
        ),
        "dna1": Case("1e3 DNA chains, k = 1", lambda n: jl.spectrum(chain, chains, n * chain.tau, k=1, samples=0)),
        "dna80": Case("1e3 DNA chains, k = 80", lambda n: jl.spectrum(chain, chains, n * chain.tau, k=80, samples=0)),
    }


class Traffic(NamedTuple):
    """The bytes that a call moved: of its state and records, and of its schedule and its counts of orbits."""

    data: int
    control: int
    kernels: list[shards.Shards]


def watch(call: Callable[[], Any]) -> Traffic:
    """Run a call with the devices' bookkeeping, but with the plain program, which a CPU compiles soonest."""
    moved, kernels = {True: 0, False: 0}, {}
    upload, download, carry = resident.upload, resident.download, shards.Shards.carry

    def up(array: np.ndarray, mesh: Any, spec: Any) -> Any:
        moved[spec == resident.SPLIT] += array.nbytes
        return upload(array, mesh, spec)

    def down(array: Any) -> np.ndarray:
        moved[array.size > 1] += array.nbytes
        return download(array)

    def noted(kernel: shards.Shards, request: Any) -> Any:
        kernels[kernel] = None
        return carry(kernel, request)

    with contextlib.ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore", category=jl.LyapunovWarning))
        stack.enter_context(mock.patch.dict(os.environ, JAXLYAP_PLAN="gpu"))
        stack.enter_context(mock.patch.multiple(resident, upload=up, download=down))
        stack.enter_context(mock.patch.multiple(shards.Shards, carry=noted, ways=lambda k, _: [Way(k.width)]))
        # What the check of the steps moves depends on which orbits were roughest, but not on the length of the run.
        stack.enter_context(mock.patch.object(chunks, "check_steps", lambda *_: np.zeros(0, int)))
        call()
    return Traffic(moved[True], moved[False], list(kernels))


def compile_for_a100(kernel: shards.Shards, way: Way) -> Any:
    from jax.experimental import topologies
    from jax.experimental.mosaic.gpu import utils

    info = " ".join(f"{name}: {value}" for name, value in _A100.items()) + " cuda_compute_capability { major: 8 }"
    target = f'gpu_device_info {{ {info} }} platform_name: "CUDA" device_description_str: "NVIDIA A100"'
    topology = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1")
    with mock.patch.object(utils, "_infer_arch", lambda: (8, 0)):  # Mosaic would ask the default device
        return kernel.lowered(way, topologies.make_mesh(topology, (1,), (resident.AXIS,))).compile()


class Body(NamedTuple):
    """A program or a loop's body: the kernels of its own, and its loops and branches. `trips` is None if the host
    has to ask the device whether to enter."""

    trips: int | None
    kernels: int
    loops: list["Body"]
    branches: list["Body"]

    def within(self) -> Iterator[tuple["Body", "Body"]]:
        """Every loop inside, with the body that holds it."""
        for loop in self.loops:
            yield self, loop
            yield from loop.within()

    def waits(self, but: "Body | None" = None) -> int:
        """The least times that one turn waits for the device."""
        inner = [loop.trips * loop.waits() if loop.trips else 1 for loop in self.loops if loop is not but]
        return sum(inner) + len(self.branches)

    def launches(self, but: "Body | None" = None) -> int:
        """The kernels in one turn, without those of the loops and branches that are rarely entered."""
        return self.kernels + sum((loop.trips or 0) * loop.launches() for loop in self.loops if loop is not but)


def outline(text: str) -> Body:
    """From the text of a compiled module."""
    bodies = {m[2]: m[3] for m in re.finditer(r"^(ENTRY )?%?([\w.\-]+) \([^\n]*\{\n(.*?)^\}", text, re.M | re.S)}

    def read(name: str, trips: int | None) -> Body:
        kernels, loops, branches = 0, [], []
        for line in bodies[name].splitlines():
            if " while(" in line:
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                loops.append(read(re.search(r"body=%?([\w.\-]+)", line)[1], known and int(known[1])))
            elif " conditional(" in line:
                branches.append(Body(None, 0, [], []))
            elif called := re.search(r" call\(.*to_apply=%?([\w.\-]+)", line):
                inner = read(called[1], 1)
                kernels, loops, branches = kernels + inner.kernels, loops + inner.loops, branches + inner.branches
            else:
                kernels += bool(re.search(r" (fusion|custom-call|copy|sort|copy-start)\(", line))
        return Body(trips, kernels, loops, branches)

    return read(re.search(r"^ENTRY %?([\w.\-]+)", text, re.M)[1], 1)


class Counts(NamedTuple):
    """For one tile. Where a loop is tested, its test is shared among the steps of a block."""

    step_kernels: float
    step_waits: float
    qr_kernels: float
    interval_waits: float


def count(program: Body, way: Way, rewinds: bool) -> Counts:
    if way.threads:
        return Counts(0, 0, 0, sum(not loop.trips for _, loop in program.within()))
    if rewinds:
        (rows,) = program.loops
        return Counts(0, 0, rows.launches(), rows.waits() + (not rows.trips))
    # A row has a loop over intervals, which may hold a block of them; and that, or each leg of it, the steps.
    holders = {id(loop): holder for holder, loop in program.within()}
    counted = [loop for _, loop in program.within() if loop.trips and holders[id(loop)] is not program]
    varies = way.plan.most_steps == 1
    outer = [loop for loop in counted if not holders[id(loop)].trips]
    steps = max(outer if varies else [c for c in counted if c.trips == way.plan.most_steps], key=Body.launches)
    interval = holders[id(steps)]
    tests = 1 / interval.trips if interval.trips else 1
    step_waits = steps.waits() + varies * tests / steps.trips
    return Counts(steps.launches(), step_waits, interval.launches(steps), interval.waits(steps) + tests)


def measure(case: Case, compiled: set[Any]) -> tuple[list[list[str]], list[str], list[str]]:
    """The rows for a case's programs, the row for its traffic, and the limits that it misses."""
    short, long = (watch(lambda n=n: case.call(n)) for n in (2, 6))
    each, misses, rows = (long.data - short.data) // 4, [], []
    misses += [f"{case.title}: {each} bytes in an interval, for {case.recorded} of records"] * (each > case.recorded)
    for kernel in (kernel for kernel in long.kernels if kernel not in compiled):
        compiled.add(kernel)
        rewinds = kernel.f is not run_rows
        for place, way in enumerate(kernel.ways(_DEVICE)[:-1]):
            started = time.process_time()
            program = compile_for_a100(kernel, way)
            seconds, use, body = time.process_time() - started, program.memory_analysis(), outline(program.as_text())
            found, fixed = (
                count(body, way, rewinds),
                not rewinds and not kernel.signature.example()[0][0].stepper.varies,
            )
            name = case.title + ", backwards" * rewinds
            misses += [f"{name}: a fixed step waits for the host"] * bool(fixed and found.step_waits)
            if not (place or rewinds) and (found.step_kernels > case.most[0] or found.qr_kernels > case.most[1]):
                misses.append(f"{name}: {found.step_kernels} kernels in a step and {found.qr_kernels} in a QR")
            size = use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes
            figures = [f"{figure:.2g}" if figure < 10 else f"{figure:.0f}" for figure in (*found, body.kernels)]
            kind = "threads" if way.threads else "tiles" + ", in reserve" * bool(place)
            rows.append([name, kind, str(way.width), *figures, format_bytes(size), f"{seconds:.0f}"])
    amounts = each, case.recorded, short.data - 2 * each, (long.control - short.control) / 4
    return rows, [case.title, *(format_bytes(max(amount, 0)) for amount in amounts)], misses


def main(argv: list[str] | None = None) -> int:
    known = cases()
    parser = argparse.ArgumentParser(prog="python -m experiments.benchmarks.gpu", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(known)} (default: all)")
    names = parser.parse_args(argv).cases or list(known)
    if unknown := set(names) - known.keys():
        parser.error(f"no case is named {', '.join(unknown)}.")
    programs, traffic, misses, compiled = [], [], [], set()
    for name in names:
        print(f"{name}: {known[name].title}", file=sys.stderr)
        rows, row, missed = measure(known[name], compiled)
        programs, traffic, misses = programs + rows, [*traffic, row], misses + missed
    head = [
        "kernels in a step",
        "waits in a step",
        "kernels in a QR",
        "waits in an interval",
        "other kernels in a call",
    ]
    print(f"jax {jax.__version__}, for one tile on an A100. A QR's kernels include its copies, tests and records.\n")
    print(table(["call", "way", "tile", *head, "memory", "compiling, s"], programs), end="\n\n")
    print(table(["call", "moved in an interval", "its records", "moved once", "schedule, in an interval"], traffic))
    print(*misses, sep="\n", file=sys.stderr)
    return int(bool(misses))


if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    sys.exit(main())
