"""Several devices and several processes, checked against one process on one device. All sockets are on loopback."""

import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxlyap as jl
from jaxlyap.engine.hardware import processes
from jaxlyap.engine.storage import checkpoint_file

MODEL = jl.models.HenonHeiles()
#: Every process compiles for itself, and this scheme is the quickest to compile.
QUICK = {"integrator": "leapfrog"}
#: Many tiles, the last of them not full.
MANY = np.asarray(MODEL.initial_state()) * np.linspace(0.9, 1, 131)[:, None]

PREAMBLE = """
import sys, time, warnings
import jax
import numpy as np
import jaxlyap as jl
from jaxlyap.engine.storage import checkpoint

QUICK = {"integrator": "leapfrog"}
"""

DEVICES = """
jax.config.update("jax_num_cpu_devices", 3)
MODEL = jl.models.HenonHeiles()
MANY = np.asarray(MODEL.initial_state()) * np.linspace(0.9, 1, 131)[:, None]
jl.spectrum(MODEL, MANY, 20, **QUICK).save("all.nc")
with jax.default_device(jax.local_devices()[2]):
    jl.spectrum(MODEL, MANY, 20, **QUICK).save("third.nc")
"""

HOSTS = """
port, process, job = sys.argv[1], int(sys.argv[2]), sys.argv[3]
jax.config.update("jax_cpu_collectives_implementation", None)  # Gloo would listen on the host's own address
jax.distributed.initialize(
    f"127.0.0.1:{port}", 2, process, coordinator_bind_address=f"127.0.0.1:{port}", cluster_detection_method="deactivate"
)
MODEL = jl.models.HenonHeiles()
x0 = np.asarray(MODEL.initial_state())
starts = x0 * np.array([[1], [0.99], [0.3]])
checkpoint._PERIOD, checkpoint._SHARE = (0.0, 0.0), 1e9
if job == "long":  # saves once, and waits to be killed
    checkpoint.Checkpoint._save = lambda self, current: (self._write(current), time.sleep(300))
jl.spectrum(MODEL, starts, 1e5, checkpoint="long.ckpt", out="long.nc", **QUICK)
if job == "all":
    warnings.simplefilter("ignore", jl.LyapunovWarning)
    jl.spectrum(jl.sweep(MODEL, coupling=[1, 0.9, 0.8]), starts[:, None], 20, tol=1e-4, **QUICK).save("grid.nc")
    jl.clvs(MODEL, starts, 5, max_transient=3000, k=1, **QUICK).save("auto.nc")
    jl.spectrum(MODEL, x0, 20, **QUICK).save("one.nc")
    jl.chaos_map(MODEL, starts[:, None], 20, parameters={"coupling": [1, 0.9]}, **QUICK).save("map.nc")
    jl.spectrum(MODEL, starts, 20, key=process, spread=False, **QUICK).save(f"own{process}.nc")
    try:
        jl.spectrum(MODEL, starts + process / 100, 20, **QUICK)
    except ValueError as error:
        print(error)
"""


def start(script, folder, *arguments):
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment |= {"PYTHONPATH": str(Path(jl.__file__).parents[1]), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", PREAMBLE + script, *map(str, arguments)]
    return subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True)


def assert_close(result, expected, tolerance=1e-11):
    result, expected = (jax.tree.map(np.asarray, tree) for tree in (result, expected))
    assert jax.tree.structure(result) == jax.tree.structure(expected)
    for new, old in zip(jax.tree.leaves(result), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(new, old, rtol=0, atol=tolerance, strict=True)


@pytest.mark.slow
def test_a_cpu_that_is_three_devices(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXLYAP_PLAN", "plain")  # native kernels have threads, and no devices
    with start(DEVICES, tmp_path) as child:
        try:
            assert child.wait(300) == 0
        finally:
            child.kill()
    expected = jl.spectrum(MODEL, MANY, 20, **QUICK)
    for name in ("all.nc", "third.nc"):
        assert_close(jl.load(tmp_path / name), expected)


def addresses(child):
    """The local and remote addresses of a process's internet sockets, where the system shows them."""
    if not Path("/proc/net/tcp").exists():
        return None
    inodes = set()
    for descriptor in Path(f"/proc/{child.pid}/fd").iterdir():
        inodes.add(os.path.realpath(descriptor).rpartition("socket:")[2].strip("[]"))
    tables = [path for name in ("tcp", "tcp6", "udp", "udp6") if (path := Path("/proc/net", name)).exists()]
    rows = [line.split() for table in tables for line in table.read_text().splitlines()[1:]]
    return [(row[1].split(":")[0], row[2].split(":")[0]) for row in rows if row[9] in inodes]


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """Two processes, of which one is killed; and then the job again, to its end."""
    folder, children = tmp_path_factory.mktemp("hosts"), []

    def launch(name):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            port = probe.getsockname()[1]
        children[:] = [start(HOSTS, folder, port, process, name) for process in (0, 1)]

    def work(process):
        index = checkpoint_file.read_index(folder / f"long.part-{process}-of-2.ckpt")
        return sum(loop["work"] for loop in index["loops"].values()) if index else 0

    def end():
        for child in children[::-1]:
            child.kill()
            child.communicate()

    try:
        launch("long")
        given_up = time.monotonic() + 300
        while not work(1) and all(child.poll() is None for child in children) and time.monotonic() < given_up:
            time.sleep(0.02)
        sockets = [addresses(child) for child in children]
        end()  # as the queue ends the others when one dies
        killed = work(1)
        launch("all")
        printed = [child.communicate(timeout=300)[0] for child in children]
        assert [child.returncode for child in children] == [0, 0]
    finally:
        end() if any(child.returncode is None for child in children) else None
    return {"folder": folder, "sockets": sockets, "killed": killed, "printed": printed}


STARTS = np.asarray(MODEL.initial_state()) * np.array([[1], [0.99], [0.3]])


@pytest.mark.slow
def test_a_killed_job_resumes_to_the_same_bits(job):
    assert 0 < job["killed"] < 2 * 1e5 / MODEL.dt
    assert_close(jl.load(job["folder"] / "long.nc"), jl.spectrum(MODEL, STARTS, 1e5, **QUICK), 0)
    assert [jl.load(job["folder"] / f"long.part-{i}-of-2.nc").ok.shape for i in (0, 1)] == [(1,), (2,)]
    with pytest.raises(ValueError, match=r"number of processes \(2 there, 1 here\)"):
        jl.spectrum(MODEL, STARTS, 1e5, checkpoint=job["folder"] / "long.ckpt", **QUICK)


def test_every_socket_is_on_loopback(job):
    if None in job["sockets"]:
        pytest.skip("the system doesn't show its sockets")
    loopback = {"0100007F", "0" * 16 + "FFFF00000100007F"}
    assert all(job["sockets"])
    for local, remote in (pair for found in job["sockets"] for pair in found):
        assert local in loopback and (remote in loopback or not int(remote, 16))


def test_parts_load_as_the_whole(job):
    sweep = jl.sweep(MODEL, coupling=[1, 0.9, 0.8])
    expected = {
        "grid": jl.spectrum(sweep, STARTS[:, None], 20, tol=1e-4, **QUICK),
        "one": jl.spectrum(MODEL, STARTS[0], 20, **QUICK),
        "map": jl.chaos_map(MODEL, STARTS[:, None], 20, parameters={"coupling": [1, 0.9]}, **QUICK),
        "own1": jl.spectrum(MODEL, STARTS, 20, key=1, **QUICK),
    }
    for name, result in expected.items():
        for lazy in (False, True):
            assert_close(jl.load(job["folder"] / f"{name}.nc", lazy=lazy), result)


def test_auto_chooses_one_transient_for_all(job):
    with pytest.warns(jl.LyapunovWarning, match="didn't converge"):
        expected = jl.clvs(MODEL, STARTS, 5, max_transient=3000, k=1, **QUICK)
    assert jl.clvs(MODEL, STARTS[:1], 5, max_transient=3000, k=1, **QUICK).transient[0] < expected.transient[0]
    assert_close(jl.load(job["folder"] / "auto.nc"), expected)


def test_different_calls_are_refused(job):
    assert all("differs from this one in the starts" in text for text in job["printed"])


def test_missing_stale_and_mixed_parts(job, tmp_path):
    def put(source, process, name):
        (tmp_path / name).write_bytes(processes.part_path(job["folder"] / source, process, 2).read_bytes())

    put("long.nc", 0, "run.part-0-of-2.nc")
    with pytest.raises(ValueError, match=r"missing, first run\.part-1-of-2\.nc"):
        jl.load(tmp_path / "run.nc")
    put("long.nc", 0, "run.part-1-of-2.nc")
    with pytest.raises(ValueError, match="doesn't hold part 1 of 2"):
        jl.load(tmp_path / "run.nc")
    put("one.nc", 1, "run.part-1-of-2.nc")
    with pytest.raises(ValueError, match="from another run"):
        jl.load(tmp_path / "run.nc")
    put("long.nc", 1, "run.nc")
    with pytest.raises(ValueError, match="in 2 parts and also whole"):
        jl.load(tmp_path / "run.nc")
