"""A resumed run is checked against the same call made without a checkpoint."""

import contextlib
import itertools
import os
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import jaxlyap as jl
from jaxlyap.engine.driver import chunks
from jaxlyap.engine.hardware import kernel
from jaxlyap.engine.runs import tape
from jaxlyap.engine.storage import checkpoint, checkpoint_file, journal
from tests import oracles

MODEL = jl.models.HenonHeiles()
X0 = np.asarray(MODEL.initial_state())
STARTS = X0 * np.array([[1], [0.99], [0.98]])


def bits(result):
    return [(np.shape(leaf), np.asarray(leaf).tobytes()) for leaf in jax.tree.leaves(result)]


class Tiles:
    """Counts the tiles that are run, and interrupts just after the caller has stored the one numbered `fatal`."""

    def __init__(self, monkeypatch):
        self.count, self.fatal = 0, None
        original = kernel.Kernel._map

        def counted(this, *arguments):
            for done in original(this, *arguments):
                yield done
                self.count += 1
                if self.count == self.fatal:
                    raise KeyboardInterrupt

        monkeypatch.setattr(kernel.Kernel, "_map", counted)
        monkeypatch.setattr(chunks, "_next_rows", self._short(chunks._next_rows))

    @staticmethod
    def _short(next_rows):
        return lambda schedule, row, offset, block, budget, cut: next_rows(schedule, row, offset, block, 400, cut=cut)

    def run(self, call, fatal=None):
        self.count, self.fatal = 0, fatal
        with contextlib.suppress(KeyboardInterrupt):
            return call()
        return None


@pytest.fixture
def tiles(monkeypatch):
    """Short steps, and a save after every one."""
    monkeypatch.setattr(checkpoint.Checkpoint, "_due", lambda *_: True)
    monkeypatch.setattr(tape, "_PIECE_INTERVALS", 8)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    return Tiles(monkeypatch)


CALLS = {
    "spectrum": lambda **o: jl.spectrum(MODEL, STARTS, 200, transient=30, **o),
    "trajectory": lambda **o: jl.trajectory(MODEL, STARTS, 200, **o),
    "clvs": lambda **o: jl.clvs(MODEL, STARTS, 60, transient=30, **o),
    "recomputed": lambda **o: jl.clvs(MODEL, STARTS, 100, transient=20, memory=25_000, **o),
    "auto": lambda **o: jl.clvs(MODEL, STARTS, 20, max_transient=40, **o),
    "retroactive": lambda **o: jl.clvs(MODEL, STARTS, 20, transient=30, retroactive=True, **o),
    "forward_vectors": lambda **o: jl.forward_vectors(MODEL, STARTS, 80, **o),
}


@pytest.mark.filterwarnings("ignore:CLV column")
@pytest.mark.parametrize("name", CALLS)
def test_interrupted_in_the_middle_of_steps(name, tiles, tmp_path):
    unbroken, total = tiles.run(CALLS[name]), tiles.count
    fatal, path = total // 7 + 4, tmp_path / "run.ckpt"
    assert total > 2 * fatal
    for attempt in itertools.count(1):
        assert attempt < 20, "the run gets no further"
        if (resumed := tiles.run(lambda: CALLS[name](checkpoint=path), fatal)) is not None:
            break
    assert attempt > 2
    assert bits(resumed) == bits(unbroken)
    assert bits(tiles.run(lambda: CALLS[name](checkpoint=path))) == bits(unbroken)
    assert tiles.count == 0
    assert os.listdir(tmp_path) == ["run.ckpt"]


def test_finished_loops_are_saved_on_interruption_even_if_no_save_was_due(tiles, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint.Checkpoint, "_due", lambda *_: False)
    call = lambda **o: jl.spectrum(MODEL, STARTS, 20, transient=200, **o)  # noqa: E731
    unbroken, total = tiles.run(call), tiles.count
    assert tiles.run(lambda: call(checkpoint=tmp_path / "c"), total - 1) is None
    assert bits(tiles.run(lambda: call(checkpoint=tmp_path / "c"))) == bits(unbroken)
    assert tiles.count <= total - 20  # the three orbits are one tile, which the transient takes through 20 calls


def stiffer(q, p):
    return (p @ p + 2 * q @ q) / 2


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"dt": 0.05}, r"dt \(0.025 there, 0.05 here\)"),
        ({"t": 5}, r"t \(10.0 there, 5.0 here\).*extended to a larger t"),
        ({"t": 20, "key": 1}, r"in key \(0 there, 1 here\)\."),
        ({"transient": 1}, "transient"),
        ({"samples": 7}, "samples"),
        ({"k": 2}, r"k \(4 there, 2 here\)"),
        ({"x0": np.nextafter(X0, 1)}, "in the starts"),
        ({"basis": np.eye(4)}, "in the basis"),
        ({"system": jl.models.HenonHeiles(coupling=0.5)}, r"the parameter coupling \(1.0 there, 0.5 here\)"),
        ({"system": jl.Hamiltonian(stiffer), "dt": 0.025}, "in system"),
    ],
)
def test_another_call_is_refused(change, named, tmp_path):
    call = {"system": MODEL, "x0": X0, "t": 10, "checkpoint": tmp_path / "c"}
    jl.spectrum(**call)
    before = (tmp_path / "c").read_bytes()
    with pytest.raises(ValueError, match=named):
        jl.spectrum(**call | change)
    assert (tmp_path / "c").read_bytes() == before


def test_an_edited_function_or_constant_is_refused(tmp_path):
    def run(power, weights):
        return jl.trajectory(jl.Map(lambda x: weights * x**power), [0.5, 0.5], 3, checkpoint=tmp_path / "c")

    run(2, np.array([1.0, 2.0]))
    with pytest.raises(ValueError, match="differs in the equations"):
        run(3, np.array([1.0, 2.0]))
    with pytest.raises(ValueError, match=r"differs in the (constants in the )?equations"):
        run(2, np.array([1.0, 3.0]))


def test_another_analysis_or_memory_is_refused(tmp_path):
    CALLS["recomputed"](checkpoint=tmp_path / "c")
    with pytest.raises(ValueError, match=r"the analysis \(clvs there, spectrum here\)"):
        CALLS["spectrum"](checkpoint=tmp_path / "c")
    with pytest.raises(ValueError, match="differs in memory"):
        jl.clvs(MODEL, STARTS, 100, transient=20, checkpoint=tmp_path / "c")


def test_a_file_that_is_no_checkpoint_is_left_alone(tmp_path):
    np.savez(tmp_path / "data.npz", x=X0)
    (tmp_path / "notes.txt").write_text("a year of notes")
    for path in tmp_path.iterdir():
        before = path.read_bytes()
        with pytest.raises(ValueError, match="isn't a checkpoint"):
            jl.spectrum(MODEL, X0, 10, checkpoint=path)
        assert path.read_bytes() == before


def test_bad_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match="doesn't exist"):
        jl.spectrum(MODEL, X0, 10, checkpoint=tmp_path / "missing" / "c")
    with pytest.raises(IsADirectoryError):
        jl.spectrum(MODEL, X0, 10, checkpoint=tmp_path)
    with pytest.raises(TypeError, match="checkpoint is True"):
        jl.spectrum(MODEL, X0, 10, checkpoint=True)
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(lambda x: jl.spectrum(MODEL, x, 10, checkpoint=tmp_path / "c"))(X0)


def test_damage_is_reported_or_harmless(tmp_path):
    path = tmp_path / "c"
    expected, whole = bits(jl.spectrum(MODEL, X0, 10, samples=5, checkpoint=path)), path.read_bytes()
    places = np.random.default_rng(0).integers(1, len(whole), 40)
    flipped = [whole[:i] + bytes([whole[i] ^ 4]) + whole[i + 1 :] for i in places]
    refused = 0
    for content in flipped + [whole[:i] for i in places[:5]]:
        path.write_bytes(content)
        try:
            result = jl.spectrum(MODEL, X0, 10, samples=5, checkpoint=path)
        except ValueError as error:
            assert "damaged or cut off" in str(error) or "isn't a checkpoint" in str(error)
            refused += 1
        else:
            assert bits(result) == expected
    assert refused > 30


def test_a_failed_save_warns_once_and_the_run_goes_on(tiles, tmp_path, monkeypatch):
    unbroken, write, calls = CALLS["spectrum"](), checkpoint_file.write, itertools.count()

    def failing(*arguments):
        if next(calls) > 5:
            raise OSError(28, "No space left on device")
        write(*arguments)

    with monkeypatch.context() as patch, pytest.warns(jl.LyapunovWarning, match="No space left") as caught:
        patch.setattr(checkpoint_file, "write", failing)
        assert bits(CALLS["spectrum"](checkpoint=tmp_path / "c")) == bits(unbroken)
    assert len(caught) == 1
    assert bits(CALLS["spectrum"](checkpoint=tmp_path / "c")) == bits(unbroken)


@pytest.mark.parametrize("lengths", [(300, 9000), (1000, 4000), (3000, 4000), (400, 500, 600, 4000)])
def test_an_extended_spectrum_is_the_long_run(lengths, tmp_path):
    for t in lengths:
        extended = jl.spectrum(MODEL, X0, t, transient=10, samples=50, checkpoint=tmp_path / "c")
    unbroken = jl.spectrum(MODEL, X0, t, transient=10, samples=50)
    assert extended.settings["extended_from"] == lengths[:-1]
    for name in ("exponents", "state", "basis", "energy_error"):
        np.testing.assert_array_equal(getattr(extended, name), getattr(unbroken, name))

    every = jl.spectrum(MODEL, X0, t, transient=10, samples=t)
    growth = np.vstack([np.zeros(4), every.history * np.arange(1, t + 1)[:, None]])
    elapsed = np.rint(np.asarray(extended.times) - 10).astype(int)
    assert len(elapsed) == 50 and elapsed[-1] == t and (np.diff(elapsed) > 0).all()
    np.testing.assert_allclose(elapsed, unbroken.times - 10, rtol=0.3)
    np.testing.assert_allclose(extended.history, growth[elapsed] / elapsed[:, None], rtol=1e-12)

    def ends(number, done=lengths[-2]):
        earlier = np.arange(0, done + 1, done // number) if 2 * done >= t else [0, max(done, t // number)]
        return np.unique([*earlier, *range(earlier[-1], t, t // number), t])

    np.testing.assert_allclose(extended.stderr, oracles.batch_error(growth, ends(20), ends(100)), rtol=1e-8)


def test_extending_repeats_no_work_and_survives_interruption(tiles, tmp_path):
    def call(t, name):
        return lambda: jl.spectrum(MODEL, X0, t, samples=0, checkpoint=tmp_path / name)

    tiles.run(call(1000, "a"))
    unbroken = tiles.run(call(1100, "a"))
    assert tiles.count in (10, 12)  # the new intervals; the roughest so far, if it is among them, twice more
    assert tiles.run(call(1000, "b"), 50) is None
    assert tiles.run(call(1100, "b"), 55) is None
    assert bits(tiles.run(call(1100, "b"))) == bits(unbroken)


def test_a_failed_orbit_stays_failed_when_extended(tmp_path):
    starts = np.array([X0, 3 * X0, 0.99 * X0])
    with warnings.catch_warnings(action="ignore", category=jl.LyapunovWarning):
        results = [jl.spectrum(MODEL, starts, t, checkpoint=tmp_path / "c") for t in (300, 400)]
    assert results[1].ok.tolist() == [True, False, True]
    assert np.isnan(results[1].exponents[1]).all() and np.isfinite(results[1].stderr[::2]).all()


def test_a_ctrl_c_that_python_drops_still_ends_the_loop():
    def step(count):
        with contextlib.suppress(KeyboardInterrupt):  # as in a garbage collector's callback
            signal.raise_signal(signal.SIGINT)
        return count + 1

    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            journal.Journal().loop(step, 0, lambda count: count == 2)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, earlier)


SCRIPT = """
import sys
import jaxlyap as jl
from jaxlyap.engine.driver import chunks
from jaxlyap.engine.storage import checkpoint

# A save after every iteration: the run doesn't end by itself, and most signals come while it writes.
checkpoint._PERIOD, checkpoint._SHARE, chunks._SECONDS = (0.0, 0.0), 1e9, 1e-9
jl.spectrum(jl.models.HenonMap(), [0.0, 0.0], 1e6, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_real_signals(tmp_path):
    path, saved = tmp_path / "run.ckpt", [0]

    def work():
        return sum(loop["work"] for loop in (checkpoint_file.read_index(path) or {"loops": {}})["loops"].values())

    for fatal in (signal.SIGKILL, signal.SIGTERM, signal.SIGINT):
        script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + SCRIPT
        root = Path(jl.__file__).parents[1]
        with subprocess.Popen([sys.executable, "-c", script, path], cwd=root, stderr=subprocess.DEVNULL) as child:
            while work() <= saved[-1] and child.poll() is None:
                time.sleep(0.02)
            child.send_signal(fatal)
        assert child.returncode == -fatal
        saved.append(work())
    assert 0 < saved[1] < saved[2] < saved[3] < 1e6
    call = (jl.models.HenonMap(), [0.0, 0.0], 1e6)
    assert bits(jl.spectrum(*call, checkpoint=path)) == bits(jl.spectrum(*call))
    assert os.listdir(tmp_path) == ["run.ckpt"]


def kicked(theta, key):
    return jl.models.StandardMap(theta), 6 * jax.random.uniform(key, (2,))


def squared(theta, key):
    return kicked(theta**2 / 8, key)


def fitted(steps=2, rate=2.0, **options):
    return jl.fit(
        kicked, 8.0, lambda found: (found[0] - 2) ** 2, optax.sgd(rate), steps, 600, k=1, members=4, **options
    )


MANY_RUNS = {
    "differences": lambda make=kicked, **o: jl.sensitivity(make, 8.0, 600, members=4, **o),
    "windows": lambda make=kicked, **o: jl.sensitivity(make, 8.0, 600, members=4, window=2, **o),
    "fit": fitted,
}


@pytest.mark.parametrize("name", MANY_RUNS)
def test_the_many_runs_of_a_gradient_share_one_checkpoint(name, tiles, tmp_path):
    unbroken, total = tiles.run(MANY_RUNS[name]), tiles.count

    def call():
        return MANY_RUNS[name](checkpoint=tmp_path / "run.ckpt")

    assert tiles.run(call, fatal=total // 2) is None
    resumed = tiles.run(call)
    assert 0 < tiles.count - (total - total // 2) <= 4  # only the interrupted step, a tile for each member, is repeated
    assert (bits(resumed), resumed.settings) == (bits(unbroken), unbroken.settings)
    assert (bits(tiles.run(call)), tiles.count) == (bits(unbroken), 0)


def test_a_fit_is_extended_but_another_optimiser_is_refused(tiles, tmp_path):
    path = tmp_path / "run.ckpt"
    unbroken, total = tiles.run(lambda: fitted(3)), tiles.count
    _, first = tiles.run(lambda: fitted(1, checkpoint=path)), tiles.count
    assert (bits(tiles.run(lambda: fitted(3, checkpoint=path))), tiles.count) == (bits(unbroken), total - first)
    with pytest.raises(ValueError, match="another call, which differs in the parameter K"):
        fitted(3, rate=1.0, checkpoint=path)


@pytest.mark.parametrize(("name", "named"), [("differences", "the parameter K"), ("windows", "the windows")])
def test_a_make_that_agrees_only_at_theta_is_refused(name, named, tmp_path):
    MANY_RUNS[name](checkpoint=tmp_path / "run.ckpt")
    with pytest.raises(ValueError, match=f"another call, which differs in {named}"):
        MANY_RUNS[name](squared, checkpoint=tmp_path / "run.ckpt")
