"""Saving and loading. What a file should hold is the result itself, or what xarray and the csv module find in it."""

import copy
import csv
import dataclasses
import errno
import functools
import gzip
import json
import os
import shutil
import stat
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import h5py
import jax
import numpy as np
import pytest
import xarray as xr
from jaxtyping import Array, Float
from matplotlib.figure import Figure

import jaxlyap as jl
from jaxlyap import io
from jaxlyap.engine import Settings
from jaxlyap.engine.storage import memmap
from jaxlyap.io.results import layout, netcdf, rebuild

MODEL = jl.models.HenonHeiles()
X0 = np.asarray(MODEL.initial_state())
COUPLINGS = [1.0, 0.9, 0.8]
FIXTURES = Path(__file__).with_name("format_1")
#: The folders of the files that each release saved.
SAVED = {"0.1": FIXTURES, "0.2": Path(__file__).parents[2] / "released" / "0.2"}


@functools.cache
def one():
    return jl.spectrum(MODEL, X0, 10, samples=5, key=7)


@functools.cache
def grid():
    with pytest.warns(jl.LyapunovWarning, match="3 of 6 orbits failed"):
        return jl.spectrum(jl.sweep(MODEL, coupling=COUPLINGS), np.array([X0, 9 * X0])[:, None], 10, samples=0)


def assert_same(loaded, result):
    assert type(loaded) is type(result)
    assert jax.tree.structure(loaded) == jax.tree.structure(result)
    for new, old in zip(jax.tree.leaves(loaded), jax.tree.leaves(result), strict=True):
        assert hasattr(new, "dtype") == hasattr(old, "dtype")
        new, old = np.asarray(new), np.asarray(old)
        assert (new.shape, new.dtype, new.tobytes()) == (old.shape, old.dtype, old.tobytes())


def invented(kind, shape):
    """A result of any kind, from its annotations alone, whose floats are random bits: NaNs and subnormals too."""
    rng, fields = np.random.default_rng(0), {}
    for field in dataclasses.fields(kind):
        annotation = next(iter(getattr(field.type, "__args__", ())), field.type)
        if not hasattr(annotation, "dim_str"):
            fields[field.name] = (1.5, 2.5)
            continue
        sizes = [n for axis in annotation.dim_str.split() for n in (shape if axis == "..." else [2 + ord(axis[0]) % 3])]
        raw = rng.integers(-(2**63), 2**63, sizes)
        others = {"Bool": raw > 0, "Int": (raw % 5).astype(np.int32)}
        others["Complex"] = np.stack([raw, ~raw], -1).view(complex)[..., 0]
        fields[field.name] = others.get(annotation.dtype.__name__, raw.view(float))
    return kind(
        **fields | {"parameters": {"g": np.ones(2)}, "settings": Settings({"dt": 0.1, "groups": [[0], [1, 2]]})}
    )


KINDS = [kind for kind in rebuild.result_kinds().values() if kind.__module__.startswith("jaxlyap")]


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_every_kind_comes_back_bit_for_bit(kind, tmp_path):
    for shape in ((), (2, 3)):
        result = invented(kind, shape)
        result.save(tmp_path / "run.nc")
        assert_same(jl.load(tmp_path / "run.nc"), result)
        xr.testing.assert_equal(xr.load_dataset(tmp_path / "run.nc"), result.to_xarray())
        result.save(tmp_path / "run.csv")
        assert len({len(row) for row in csv.reader((tmp_path / "run.csv").read_text().splitlines())}) == 1


@pytest.mark.slow
def test_real_results_come_back_and_still_work(tmp_path):
    clvs = jl.clvs(MODEL, X0, 5, transient=5, vectors=False)
    for result in one(), grid(), clvs:
        result.save(tmp_path / "run.nc")
        assert_same(loaded := jl.load(str(tmp_path / "run.nc")), result)
        assert repr(loaded) == repr(result)
    assert loaded.system is None and loaded.vectors is None and loaded.transient == (5, 5)
    assert clvs.system is MODEL and copy.copy(clvs).system is MODEL


@pytest.mark.slow
def test_gradients_and_fits_come_back_with_their_classes(tmp_path):
    optax = pytest.importorskip("optax")
    theta = {"net": eqx.nn.MLP("scalar", "scalar", 1, 1, key=jax.random.key(0)), "rate": 0.5}
    line = jl.Map(lambda x, rate: rate * x, params=0.5)

    def make(theta, key):
        return eqx.tree_at(lambda system: system.params, line, theta["rate"] + theta["net"](np.ones(())) / 100), [1.0]

    keywords = {"t": 5, "transient": 1, "members": 2, "method": "differences", "step": 0.01}
    fit = jl.fit(make, theta, lambda exponents: exponents[0], optax.sgd(0.01), 1, **keywords)
    for result in jl.sensitivity(make, theta, **keywords), fit:
        result.save(tmp_path / "run.nc")
        assert eqx.tree_equal(jl.load(tmp_path / "run.nc", like=theta), result)
        assert sorted(repr(jl.load(tmp_path / "run.nc")).split("\n")) == sorted(repr(result).split("\n"))
    assert jl.load(tmp_path / "run.nc").theta["net"]["layers.0.weight"] == fit.theta["net"].layers[0].weight
    assert fit.to_xarray().path_rate.dims == ("step",)
    table = [[float(row[name]) for name in ("step", "history", "path_rate")] for row in rows(fit, tmp_path)]
    assert table == [[i, fit.history[i], fit.path["rate"][i]] for i in (0, 1)]
    for wrong, cause in ({"rate": 0.5}, "has net"), (theta | {"rate": np.ones(2)}, r"rate has shape \(2,\)"):
        with pytest.raises(ValueError, match=cause):
            jl.load(tmp_path / "run.nc", like=wrong)


class Theta(NamedTuple):
    g: Any
    h: Any


class Nested(jl.Result):
    theta: Any
    values: Float[Array, "... N N"]


def test_pytrees_awkward_names_and_single_precision(tmp_path):
    theta = {"a/b": np.float32([1, 2]), "a b": [np.int8(3), None, "text", 4], "θ": {0: np.ones((0, 2))}}
    common = {"ok": np.True_, "status": np.int32(0), "parameters": {"n": 3}, "settings": Settings({"key": 2**64})}
    result = Nested(**common, theta=theta, values=np.eye(2, dtype=np.float32))
    result.save(tmp_path / "run.nc")
    assert_same(jl.load(tmp_path / "run.nc"), result)
    assert xr.load_dataset(tmp_path / "run.nc")["values"].dims == ("component", "component_2")
    layout.replaced(result, theta=Theta(np.float64(1), np.float64(2))).save(tmp_path / "run.nc")
    assert jl.load(tmp_path / "run.nc").theta == {"g": 1, "h": 2}


def test_xarray_alone_finds_labels_and_provenance(tmp_path):
    one().save(tmp_path / "one.nc")
    data = xr.load_dataset(tmp_path / "one.nc")
    assert data.history.dims == ("sample", "vector") and data.history.times[-1] == 10
    assert data.state.sel(component="py") == one().state[3]
    assert (data.attrs["dt"], data.attrs["key"], data.attrs["integrator"]) == (0.025, 7, "aba864")
    assert (data.jaxlyap_version, data.jax_version, data.format_version) == (jl.__version__, jax.__version__, 1)
    assert data.parameters_coupling == 1 and data.ok.dtype == bool

    io.named(grid(), ["first", "λ $x$", "third"]).save(tmp_path / "grid.nc")
    data = xr.load_dataset(tmp_path / "grid.nc")
    assert data.exponents.dims == ("orbit_0", "orbit_1", "vector")
    assert data.exponents.parameters_coupling.values.tolist() == COUPLINGS
    assert data.exponents.coords["name"].values.tolist() == ["first", "λ $x$", "third"]
    assert data.status.flag_meanings.split()[int(data.status[1, 0])] == jl.Status(grid().status[1, 0].item()).name
    with pytest.raises(ValueError, match="2 names"):
        io.named(grid(), ["a", "b"])


def test_a_dataset_saved_by_xarray_loads(tmp_path):
    one().to_xarray().to_netcdf(tmp_path / "run.nc", engine="h5netcdf")
    assert_same(jl.load(tmp_path / "run.nc"), one())


def test_files_of_format_1_still_load():
    """The cat map's exponents are ±ln((3 + √5)/2), and its CLVs are its matrix's eigenvectors."""
    rate, vectors = np.log((3 + np.sqrt(5)) / 2), np.linalg.eigh([[2, 1], [1, 1]])[1][:, ::-1]
    spectrum, clvs = jl.load(FIXTURES / "spectrum.nc"), jl.load(FIXTURES / "clvs.nc")
    assert isinstance(spectrum, jl.Spectrum) and spectrum.ok.tolist() == [True, True]
    np.testing.assert_allclose(spectrum.exponents, [[rate, -rate]] * 2, rtol=1e-12)
    np.testing.assert_allclose(abs(clvs.vectors.mT @ vectors), [np.eye(2)] * 4, atol=1e-12)
    assert spectrum.settings.t == 100 and clvs.transient == (40, 40)
    assert "0.962424" in repr(spectrum) and "0.962424" in repr(clvs)


@pytest.mark.parametrize(
    "path",
    [pytest.param(path, id=f"{name}-{path.stem}") for name in SAVED for path in sorted(SAVED[name].glob("*.nc"))],
)
def test_a_file_of_format_1_opens_whole(path, tmp_path):
    """Every variable, field and setting that xarray finds is in the result, which can be shown and saved again."""
    result = jl.load(path)
    with xr.open_dataset(path, engine="h5netcdf") as stored:
        now = result.to_xarray()
        for name, variable in stored.variables.items():
            np.testing.assert_array_equal(now[name].values, variable.values, err_msg=name)
        assert json.loads(now.settings) == json.loads(stored.settings)
        assert json.loads(now.fields).items() >= json.loads(stored.fields).items()
    assert repr(result) and result._repr_html_()
    result.save(tmp_path / "again.nc")
    assert_same(jl.load(tmp_path / "again.nc"), result)


def test_an_added_field_is_computed_from_an_earlier_file_or_is_none():
    """One file's only orbit is chaotic. Another has an orbit with no verdict, whose growth it doesn't hold."""
    assert jl.load(FIXTURES / "megno.nc").undecided.tolist() is False
    for name in ("sali.nc", "chaos_map.nc"):
        result = jl.load(FIXTURES / name)
        assert result.undecided is None and "doesn't say which orbits were undecided" in repr(result)
        assert result.plot(ax=Figure().subplots()).collections


def test_a_file_opens_after_its_kind_has_gained_fields(tmp_path, monkeypatch):
    class Grown(jl.Spectrum):
        required: Float[Array, "..."]
        optional: Float[Array, "..."] | None = eqx.field(default=None, kw_only=True)

    monkeypatch.setattr(rebuild, "result_kinds", lambda *_: {"Spectrum": Grown})
    result = jl.load(FIXTURES / "spectrum.nc")
    assert result.required is None and result.optional is None and "0.962424" in repr(result)
    for name in ("again.nc", "again.csv"):
        result.save(tmp_path / name)


def test_every_released_type_has_a_file():
    released = "Spectrum CLVs Trajectory Section Convergence Windowed Instantaneous Sali Gali Megno Fli ChaosMap"
    released += " Sensitivity Fit"
    assert {type(jl.load(path)).__name__ for path in FIXTURES.glob("*.nc")} == set(released.split())
    released += " Ftle Mean PeriodicOrbit"
    assert {type(jl.load(path)).__name__ for path in SAVED["0.2"].glob("*.nc")} == set(released.split())


def test_slabs_and_lazy_loading(tmp_path, monkeypatch):
    monkeypatch.setattr(memmap, "_SLAB_BYTES", 50)
    monkeypatch.setattr(netcdf, "_LEAST_MAPPED", 100)
    result = invented(jl.CLVs, (2, 3))
    result.save(tmp_path / "run.nc")
    assert_same(jl.load(tmp_path / "run.nc"), result)
    lazy = jl.load(tmp_path / "run.nc", lazy=True)
    assert memmap.mapping(lazy.vectors) is not None and not lazy.vectors.flags.writeable
    lazy.save(tmp_path / "run.nc")
    assert_same(lazy, result)
    assert_same(jl.load(tmp_path / "run.nc"), result)


def test_foreign_newer_and_cut_files(tmp_path):
    path = tmp_path / "run.nc"
    one().save(path)
    whole = path.read_bytes()
    for size in (0, 4, 8, 100, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match=r"run\.nc: .*cut off"):
            jl.load(path)
    for attribute, value, cause in (("format_version", 2, "format 2.*upgrade"), ("settings", "{}", "damaged")):
        path.write_bytes(whole)
        with h5py.File(path, "a") as file:
            file.attrs[attribute] = value
        with pytest.raises(ValueError, match=cause):
            jl.load(path)
    one().to_xarray().assign_attrs(result="os.system").to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="isn't known here"):
        jl.load(path)
    xr.Dataset({"x": ("t", [1.0])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="NetCDF file, but not a result"):
        jl.load(path)
    one().save(tmp_path / "run.csv")
    for content, cause in (
        (b"1,2,3", "not a result"),
        (gzip.compress(whole), "unpack it"),
        (whole.replace(b"\r\n", b"\n"), "as binary"),
        ((tmp_path / "run.csv").read_bytes(), "CSV table can't be loaded"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            jl.load(path)
    with pytest.raises(FileNotFoundError):
        jl.load(tmp_path / "missing.nc")


def test_a_changed_number_is_caught(tmp_path):
    one().save(tmp_path / "run.nc")
    content = bytearray((tmp_path / "run.nc").read_bytes())
    content[content.index(np.asarray(one().stderr).tobytes())] ^= 1
    (tmp_path / "run.nc").write_bytes(content)
    with pytest.raises(ValueError, match="stderr doesn't match its checksum"):
        jl.load(tmp_path / "run.nc")


FULL_DISK = """
import resource, sys
import jaxlyap as jl

result = jl.load(sys.argv[1])
for name in ("run.nc", "run.csv"):
    for limit in (0, 100, 300) if name.endswith("csv") else range(0, 16000, 1500):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
        try:
            result.save(name)
        except OSError as error:
            print(error.errno, error.filename)
        else:
            print("saved")
"""


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_a_write_that_fails_part_way_leaves_the_earlier_file(tmp_path):
    earlier = {"run.nc": (FIXTURES / "sali.nc").read_bytes(), "run.csv": b"earlier"}
    for name, content in earlier.items():
        (tmp_path / name).write_bytes(content)
    environment = os.environ | {"PYTHONPATH": str(Path(jl.__file__).parents[1])}
    command = [sys.executable, "-c", FULL_DISK, FIXTURES / "spectrum.nc"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True)
    assert set(done.stdout.splitlines()) == {f"{errno.EFBIG} run.nc", f"{errno.EFBIG} run.csv"}
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == earlier


def test_too_little_room_is_reported_first(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=10)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(OSError, match="the disk has 10 B free"):
        one().save(tmp_path / "run.nc")
    assert not os.listdir(tmp_path)


@pytest.mark.skipif(os.name != "posix", reason="needs links, pipes and modes")
def test_links_and_modes_survive_and_pipes_are_refused(tmp_path):
    (tmp_path / "real.nc").touch(0o600)
    (tmp_path / "link.nc").symlink_to("real.nc")
    one().save(tmp_path / "link.nc")
    assert (tmp_path / "link.nc").is_symlink() and stat.S_IMODE((tmp_path / "real.nc").stat().st_mode) == 0o600
    assert_same(jl.load(tmp_path / "real.nc"), one())
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="a device or a pipe"):
        one().save(tmp_path / "pipe")


def test_check_writable(tmp_path):
    (tmp_path / "old.nc").write_text("earlier")
    io.check_writable(tmp_path / "old.nc")
    io.check_writable(tmp_path / "new.nc")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"old.nc": "earlier"}
    with pytest.raises(FileNotFoundError, match="missing doesn't exist"):
        io.check_writable(tmp_path / "missing" / "run.nc")
    with pytest.raises(IsADirectoryError, match="a folder"):
        io.check_writable(tmp_path)
    with pytest.raises(OSError, match="too long"):
        io.check_writable(tmp_path / ("x" * 300))


def rows(result, path, **keywords):
    io.save(result, path / "table.csv", **keywords)
    with open(path / "table.csv", encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_table_of_orbits_keeps_every_digit(tmp_path):
    table = rows(grid(), tmp_path)
    assert [(row["orbit_0"], row["orbit_1"]) for row in table] == [(i, j) for i in "01" for j in "012"]
    assert [float(row["coupling"]) for row in table] == COUPLINGS * 2
    np.testing.assert_array_equal([float(row["exponents_3"]) for row in table], grid().exponents[..., 3].ravel())
    np.testing.assert_array_equal([float(row["state_px"]) for row in table], grid().state[..., 2].ravel())
    assert [row["status"] == "OK" for row in table] == [True] * 3 + [False] * 3


def test_a_table_of_samples(tmp_path):
    result = jl.trajectory(MODEL, [X0, 0.5 * X0], 3)
    table = rows(result, tmp_path)
    assert [(int(row["orbit"]), float(row["times"])) for row in table] == [(i, t) for i in (0, 1) for t in range(4)]
    assert [float(row["states_y"]) for row in table] == result.states[..., 1].ravel().tolist()
    assert [float(row["history_0"]) for row in rows(one(), tmp_path, rows="samples")] == one().history[:, 0].tolist()
    with pytest.raises(ValueError, match="'orbits' or 'samples'"):
        rows(one(), tmp_path, rows="times")


@pytest.mark.parametrize(
    ("names", "cells"),
    [
        (["=1+1", "@SUM(A1)", "-2"], ["'=1+1", "'@SUM(A1)", "'-2"]),
        (["SEPT1", "1E5", "\t=A1"], ["'SEPT1", "'1E5", "'\t=A1"]),
        (['a,"b"\nc', "λ-phage", "chr1"], ['a,"b"\nc', "λ-phage", "chr1"]),
    ],
)
def test_names_stay_text_in_a_spreadsheet(names, cells, tmp_path):
    assert [row["name"] for row in rows(io.named(grid(), names), tmp_path)] == cells * 2
    assert (tmp_path / "table.csv").read_bytes().startswith(b"\xef\xbb\xbf") == ("λ-phage" in names)
