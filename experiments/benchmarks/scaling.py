"""How jaxlyap's time, compiling and memory grow with the work. Each check takes a scale for its lengths of time."""

import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from .cases import CASES, CHAIN, HENON_HEILES, starts
from .measure import Measurement, cores, launch, measure, peak_megabytes, seconds
from .settings import SETTINGS


@dataclass(frozen=True)
class Check:
    """`function` returns the value, which should be at most `limit`, and the figures behind it."""

    title: str
    function: Callable[[float], tuple[float, str]]
    limit: float


def _varied(name: str, repeats: int = 2, **changes: Any) -> Measurement:
    case = replace(CASES[name], **changes)
    return measure("jaxlyap", case, SETTINGS["jaxlyap"][name], case.t, repeats)


def _ratio(small: float, large: float) -> tuple[float, str]:
    return large / small, f"{small:.3g} s, {large:.3g} s"


def sites(scale: float) -> tuple[float, str]:
    runs = [_varied("D1", problem=replace(CHAIN, size=2 * n), t=40 * scale) for n in (400, 4000)]
    return _ratio(*(run.cost * run.t / 1e6 for run in runs))


def compiling(_scale: float) -> tuple[float, str]:
    times = [_varied("D1", problem=replace(CHAIN, size=2 * n), t=1).compile_seconds for n in (50, 500, 5000)]
    return max(times) / times[0], ", ".join(f"{each:.3g} s" for each in times)


def orbits(scale: float) -> tuple[float, str]:
    runs = {count: _varied("B", orbits=count, t=2e3 * scale) for count in (256, 2560)}
    return _ratio(*(run.cost * run.t * count / 1e6 for count, run in runs.items()))


def longer(name: str, t: float, scale: float) -> tuple[float, str]:
    runs = [_varied(name, t=factor * t * scale) for factor in (1, 10)]
    return _ratio(*(run.cost * run.t / 1e6 for run in runs))


def million(_scale: float) -> tuple[float, str]:
    run = _varied("B", repeats=1, orbits=1_000_000, t=4)
    return run.megabytes / 1000, f"{run.cost * run.t:.3g} s for t = {run.t:g}"


def _case_a(coupling: float = 1.0, start: int = 0, **options: Any) -> Callable[[], object]:
    """Case A's call, with a parameter. JAX is imported late, in the process that measures."""
    import jaxlyap as jl

    from .equations import henon_heiles

    system, x0 = jl.Hamiltonian(henon_heiles, params=coupling), starts(HENON_HEILES, 2)[start]
    setting = SETTINGS["jaxlyap"]["A"]
    options = {"integrator": setting.method, "dt": setting.step, "tau": 1, "progress": False} | options
    return lambda: np.asarray(jl.spectrum(system, x0, **options).exponents)


def recompiling(_scale: float) -> tuple[float, str]:
    import jax

    from jaxlyap.backends.native.kernel import Kernel

    compiles: list[float] = []

    def listen(event: str, duration_secs: float, **_: Any) -> None:
        if event.endswith("backend_compile_duration"):
            compiles.append(duration_secs)

    def timed(*arguments: Any, **keywords: Any) -> None:
        compiles.append(seconds(lambda: make(*arguments, **keywords)))

    make, Kernel.__init__ = Kernel.__init__, timed  # this check has a process of its own
    jax.monitoring.register_event_duration_secs_listener(listen)
    _case_a(t=1e3)()
    if not compiles:
        raise RuntimeError("No compiling was reported even for the first call, so this check can't see any.")
    first, counts = len(compiles), {}
    for name, options in {"start": {"start": 1}, "parameter": {"coupling": 0.9}, "t": {"t": 34567.0}}.items():
        before = len(compiles)
        _case_a(**{"t": 1e3} | options)()
        counts[name] = len(compiles) - before
    return sum(compiles[first:]), "programs compiled: " + ", ".join(f"{name} {n}" for name, n in counts.items())


def overhead(keyword: str, scale: float) -> tuple[float, str]:
    """A machine's speed drifts by more than this from one call to the next, so each is set against its own kernels."""

    def relative(**options: Any) -> float:
        before = time.process_time() - time.thread_time()
        elapsed = seconds(_case_a(t=4e6 * scale, **options))
        return elapsed / (time.process_time() - time.thread_time() - before)

    _case_a(t=10)()
    with tempfile.TemporaryDirectory() as folder:  # a new file each time, as a finished checkpoint would be resumed
        values = [Path(folder, f"{i}.ckpt") if keyword == "checkpoint" else True for i in range(3)]
        plain, loaded = np.median([[relative(), relative(**{keyword: value})] for value in values], axis=0)
    return loaded / plain, f"time over that of the kernels: {plain:.3f}, {loaded:.3f}"


def _chain_clvs(t: float, memory: str) -> float:
    """The seconds for all 80 CLVs of the built-in DNA chain, at the thesis's step and saved every 10 ps."""
    import jaxlyap as jl

    model = jl.models.PBD("A" * 40)
    options = {"transient": t / 100, "save_every": 10, "memory": memory, "progress": False}
    return seconds(lambda: jl.clvs(model, model.initial_state(), t, **options))


def bounded(scale: float) -> tuple[float, str]:
    elapsed = _chain_clvs(1e4 * scale, "500MB")
    return peak_megabytes() / 1000, f"{elapsed:.3g} s"


def recomputing(scale: float) -> tuple[float, str]:
    _chain_clvs(1, "2GB")
    return _ratio(*(_chain_clvs(500 * scale, memory) for memory in ("2GB", "30MB")))


def _best_ratio(small: Callable[[], object], large: Callable[[], object]) -> tuple[float, str]:
    """The first call of each, which compiles, is never the best."""
    return _ratio(*(min(seconds(call) for _ in range(4)) for call in (small, large)))


def chains(scale: float) -> tuple[float, str]:
    runs = [_varied("D1", t=1e3 * scale), _varied("D1", orbits=64, t=50 * scale)]
    return runs[1].cost / runs[0].cost, ", ".join(f"{run.cost:.3g} µs" for run in runs)


def vectors(count: int, scale: float) -> tuple[float, str]:
    import jaxlyap as jl

    model, x0, t = jl.models.HenonHeiles(), starts(HENON_HEILES, count), 1e5 * scale / count**0.7
    options: dict[str, Any] = {"integrator": "srkn14a", "dt": 1 / 3, "progress": False}
    return _best_ratio(
        lambda: jl.spectrum(model, x0, 1.2 * t, **options), lambda: jl.clvs(model, x0, t, transient=t / 10, **options)
    )


def sections(scale: float) -> tuple[float, str]:
    import jaxlyap as jl

    model, x0 = jl.models.HenonHeiles(), starts(HENON_HEILES, 256)
    section = partial(jl.section, model, x0, round(500 * scale), progress=False)
    return _best_ratio(partial(jl.trajectory, model, x0, float(section().times[:, -1].mean()), progress=False), section)


def history(_scale: float) -> tuple[float, str]:
    import jaxlyap as jl

    model = jl.models.FPUT(256)
    call = partial(jl.spectrum, model, model.initial_state(), 12, progress=False)
    return _best_ratio(partial(call, samples=0), call)


def short_orbits(_scale: float) -> tuple[float, str]:
    import jax
    import jax.numpy as jnp

    import jaxlyap as jl

    def henon(x: Any) -> Any:
        return jnp.array([1 - 1.4 * x[0] ** 2 + x[1], 0.3 * x[0]])

    def iteration(carry: Any, _: None) -> Any:
        x, (u, v), growth = carry
        u, v = (jax.jvp(henon, (x,), (w,))[1] for w in (u, v))
        first = jnp.linalg.norm(u)
        v -= (u @ v) * u / first**2
        second = jnp.linalg.norm(v)
        return (henon(x), (u / first, v / second), growth + jnp.log(jnp.array([first, second]))), None

    plain = jax.jit(jax.vmap(lambda x: jax.lax.scan(iteration, (x, tuple(jnp.eye(2)), jnp.zeros(2)), length=20)[0]))
    x0 = np.random.default_rng(0).uniform(-0.1, 0.1, (200_000, 2))
    ours = partial(jl.spectrum, jl.Map(henon), x0, 20, progress=False)
    return _best_ratio(lambda: jax.block_until_ready(plain(x0)), ours)


def warm(_scale: float) -> tuple[float, str]:
    import jaxlyap as jl

    from .equations import lorenz63

    call = partial(jl.spectrum, jl.Flow(lorenz63), [1, 2, 20], 1, progress=False)
    return 1e3 * min(seconds(call) for _ in range(50)), "the best of 50"


def _first_call(name: str) -> tuple[float, str]:
    import jaxlyap as jl

    from .equations import SMALL_FLOWS

    return seconds(lambda: jl.spectrum(jl.Flow(SMALL_FLOWS[name]), [1, 0.1, 0.5], 1e3, progress=False)), name


def first_calls(_scale: float) -> tuple[float, str]:
    found = [_apart(_first_call, name) for name in ("Lorenz", "Rössler", "Thomas", "Halvorsen", "Sprott B")]
    return float(np.median([each for each, _ in found])), ", ".join(f"{name} {each:.2g} s" for each, name in found)


def _apart(function: Callable, *arguments: Any) -> tuple[float, str]:
    return launch(cores()[-1:], function, *arguments).result()


CHECKS = {
    "sites": Check("time for 4000 sites over 400, k = 1", sites, 13),
    "compiling": Check("longest compiling for 50, 500 and 5000 sites, over that for 50", compiling, 2),
    "orbits": Check("time for 2560 orbits over 256", orbits, 13),
    "time": Check("time for ten times the t", partial(longer, "A", 5e4), 13),
    "samples": Check("time for ten times the saved CLVs", partial(longer, "C", 1e4), 13),
    "recompiling": Check("seconds of compiling for a new start, parameter and t", partial(_apart, recompiling), 0.1),
    "chains": Check("time for each of 64 DNA chains over one alone, k = 1", chains, 1),
    "clvs": Check("time for CLVs over a spectrum, one orbit", partial(_apart, vectors, 1), 2),
    "clvs256": Check("the same for 256 orbits", partial(_apart, vectors, 256), 2),
    "sections": Check("time for sections over trajectories, 256 orbits", partial(_apart, sections), 3),
    "history": Check("time with a history over without, 256 FPUT sites, t = 12", partial(_apart, history), 1.2),
    "first": Check("median seconds of a first default call on a small flow", first_calls, 1),
    "warm": Check("milliseconds of a later, very short one", partial(_apart, warm), 10),
    "short": Check("time for 2e5 orbits of 20 iterations over a plain vmap's", partial(_apart, short_orbits), 3),
    "million": Check("peak GB for 1e6 orbits", million, 2),
    "bounded": Check("peak GB for 80 CLVs over 1e4 ps, memory='500MB'", partial(_apart, bounded), 1.5),
    "recomputing": Check("time for those with R recomputed over stored", partial(_apart, recomputing), 2.5),
    "progress": Check("time with progress=True over without", partial(_apart, overhead, "progress"), 1.03),
    "checkpoint": Check("time with checkpoint= over without", partial(_apart, overhead, "checkpoint"), 1.03),
}
