"""`jaxlyap check`: known answers on every device, and how fast the devices are."""

import functools
import math
import platform
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import __version__
from ..analysis import clvs, spectrum
from ..analysis.display import Table, as_text
from ..engine.hardware.limits import cores, machine_bytes
from ..engine.hardware.memory import format_bytes
from ..errors import LyapunovWarning
from ..models import HenonHeiles
from ..precision import resolve_dtype
from ..systems import Flow, Map
from .mistakes import one_line

_PLUGINS = ("jax-cuda12-plugin", "jax-cuda13-plugin", "jax-rocm7-plugin", "jax-metal")
_PACKAGES = ("jax", "jaxlib", *_PLUGINS, "llvmlite", "numpy")
#: The largest error that passes, by the bytes in a number.
_ALLOWED = {8: 1e-8, 4: 2e-3}
#: The ensembles that are timed. A larger one is left out once it would take this many seconds.
_SIZES, _SECONDS = (1, 10**2, 10**3, 10**4, 10**5, 10**6), 4
#: A timed orbit is Hénon-Heiles with its whole spectrum, for this long.
_LENGTH = 100
_MEMBERS = 100
_MODEL = HenonHeiles()  # type: ignore[call-arg]


def _henon_heiles(dtype: str) -> float:
    """Fixed symplectic steps, against SciPy's integration of the same orbit with its tangent map."""
    from scipy.integrate import solve_ivp

    def slopes(_: float, z: np.ndarray) -> np.ndarray:
        (x, y, px, py), w = z[:4], z[4:].reshape(4, 4)
        pulls = -np.array([[1 + 2 * y, 2 * x], [2 * x, 1 - 2 * y]]) @ w[:2]
        return np.concatenate([[px, py, -x - 2 * x * y, y * y - y - x * x], w[2:].ravel(), pulls.ravel()])

    start = np.array([0, 0.1, 0.49, 0])
    end = solve_ivp(slopes, (0, 5), np.append(start, np.eye(4)), "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
    rates = np.log(np.abs(np.diag(np.linalg.qr(end[4:].reshape(4, 4))[1]))) / 5
    found = spectrum(_MODEL, np.tile(start, (_MEMBERS, 1)), 5, basis=np.eye(4), samples=0, dtype=dtype)
    return float(np.abs(np.hstack([found.state, found.exponents]) - np.append(end[:4], rates)).max())


def _limit_cycle(dtype: str) -> float:
    """Steps under error control. On the circle of r' = r - r³, the exponents are 0 and -2."""
    system = Flow(lambda z: jnp.array([-z[1], z[0]]) + z * (1 - z @ z))
    found = spectrum(system, np.tile([1.0, 0], (_MEMBERS, 1)), 5, basis=np.eye(2)[::-1], samples=0, dtype=dtype)
    return float(np.abs(found.exponents - np.array([0, -2])).max())


def _linear_map(dtype: str) -> float:
    """Matrix products, the library's QR and the backward pass. A linear map's CLVs are its eigenvectors."""
    vectors = np.linalg.qr(np.cos(np.arange(144) ** 2).reshape(12, 12))[0] @ (np.eye(12) + np.eye(12, k=1) / 2)
    rates, vectors = np.linspace(1, -1.75, 12), vectors / np.linalg.norm(vectors, axis=0)
    matrix = vectors * np.exp(rates) @ np.linalg.inv(vectors)
    found = clvs(Map(lambda x: jnp.asarray(matrix, x.dtype) @ x), np.zeros((8, 12)), 4, transient=100, dtype=dtype)
    along = np.asarray(found.vectors) * np.sign((found.vectors * vectors).sum(-2, keepdims=True))
    return float(max(np.abs(along - vectors).max(), np.abs(found.exponents - rates).max()))


_KNOWN: dict[str, Callable[[str], float]] = {
    "fixed steps": _henon_heiles,
    "error control": _limit_cycle,
    "CLVs": _linear_map,
}


def _answers(device: Any, dtype: np.dtype) -> dict[str, Any]:
    """A fast program that had to be replaced shows as a note, and doesn't fail the device."""
    errors: dict[str, float | None] = {}
    with jax.default_device(device), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LyapunovWarning)
        notes = []
        for name, measure in _KNOWN.items():
            try:
                error = measure(dtype.name)
            except Exception as failure:  # whatever a broken device raises belongs in the report
                error = math.nan
                notes.append(f"{name}: {type(failure).__name__}: {one_line(failure)[:400]}")
            errors[name] = error if math.isfinite(error) else None
    notes += dict.fromkeys(one_line(warning.message) for warning in caught if warning.category is LyapunovWarning)
    ok = all(error is not None and error <= _ALLOWED[dtype.itemsize] for error in errors.values())
    memory = (device.memory_stats() or {}).get("bytes_limit")
    about = {"name": str(device), "platform": device.platform, "kind": device.device_kind, "memory": memory}
    return about | {"ok": ok, "errors": errors, "notes": notes}


def _rates(backend: str, dtype: np.dtype) -> dict[str, float]:
    """Orbits per second on all of a back end's devices, by the ensemble's size, without the compiling."""
    rates: dict[str, float] = {}
    seconds = 0.0
    with jax.default_device(backend), warnings.catch_warnings(action="ignore", category=LyapunovWarning):
        for size in _SIZES:
            if seconds * 10 > _SECONDS:
                break
            starts = np.asarray(_MODEL.initial_state()) * np.linspace(1, 0.9, size)[:, None]
            run = functools.partial(spectrum, _MODEL, starts, samples=0, dtype=dtype, progress=False)
            run(t=_MODEL.tau)
            started = time.perf_counter()
            run(t=_LENGTH)
            seconds = time.perf_counter() - started
            rates[str(size)] = size / seconds
    return rates


def report() -> dict[str, Any]:
    """The versions, each local device's errors on the known answers, and each back end's speed."""
    with warnings.catch_warnings(action="ignore", category=LyapunovWarning):
        dtype = resolve_dtype(None)
    versions = {"jaxlyap": __version__, "Python": platform.python_version(), "system": platform.platform()}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    devices = list(jax.local_devices())
    if devices[0].platform != "cpu":
        versions["driver"] = one_line(devices[0].client.platform_version)
        with suppress(RuntimeError):
            devices.append(jax.local_devices(backend="cpu")[0])
    answers = [_answers(device, dtype) for device in devices]
    failed = {answer["platform"] for answer in answers if not answer["ok"]}
    backends = dict.fromkeys(device.platform for device in devices if device.platform not in failed)
    return {
        "ok": not failed,
        "versions": versions,
        "cores": cores(),
        "memory": machine_bytes(),
        "dtype": dtype.name,
        "allowed_error": _ALLOWED[dtype.itemsize],
        "devices": answers,
        "orbits_per_second": {backend: _rates(backend, dtype) for backend in backends},
    }


def as_lines(found: dict[str, Any]) -> list[str]:
    """The report for people."""
    rows, notes = [], []
    for device in found["devices"]:
        memory = f", {format_bytes(device['memory'])}" if device["memory"] else ""
        errors = ["failed" if error is None else f"{error:.0e}" for error in device["errors"].values()]
        rows.append((f"{device['name']} ({device['kind']}{memory})", *errors, "yes" if device["ok"] else "NO"))
        notes += [f"{device['name']}: {note}" for note in device["notes"]]
    rates = found["orbits_per_second"]
    speeds = [
        (f"{size:,}", *(f"{own[str(size)]:,.0f}" if str(size) in own else "-" for own in rates.values()))
        for size in _SIZES
        if any(str(size) in own for own in rates.values())
    ]
    return [
        ", ".join(f"{name} {version}" for name, version in found["versions"].items()),
        f"{found['cores']} cores, {format_bytes(found['memory'])}, {found['dtype']}",
        as_text(
            f"Errors on known answers, at most {found['allowed_error']:.0e}", Table(("device", *_KNOWN, "agrees"), rows)
        ),
        *notes,
        as_text(f"Hénon-Heiles spectra to t = {_LENGTH}, in orbits per second", Table(("orbits", *rates), speeds)),
        "Every device gives the known answers." if found["ok"] else "A device gives WRONG answers. Please report this.",
    ]
