"""One result in one NetCDF-4 file."""

import codecs
import contextlib
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ...analysis import Result
from ...engine.hardware.memory import check_fits
from ...engine.storage.destination import HDF5_SIGNATURE, check_destination, warn_of_ending
from ...engine.storage.files import check_room, replacing
from ...engine.storage.memmap import slabs
from ..text import file_error
from .layout import FORMAT, Layout, Variable
from .rebuild import rebuild, result_kinds

_HINTS = {
    b"PK": " It is a zip archive, but no checkpoint, or one that was packed anew.",
    b"\x1f\x8b": " It is compressed with gzip: unpack it first.",
    b"version ": " It may be a pointer of Git LFS: fetch the file itself.",
}
#: Smaller arrays are always read at once.
_LEAST_MAPPED = 2**20


class _Refusal(Exception):
    pass


def write(result: Result, path: Path) -> None:
    """Write a slab at a time, so that arrays which live in files never come into memory whole."""
    import h5netcdf

    check_destination(path)
    layout = Layout(result)
    with replacing(path) as file:
        check_room(path, sum(variable.values.nbytes for variable in layout.variables.values()))
        with _Patient(file) as patient, h5netcdf.File(patient, "w") as dataset:
            dataset.attrs.update(layout.attributes | {"checksum": _checksum(layout.attributes)})
            if labels := [name for name in layout.coordinates if name not in layout.sizes]:
                dataset.attrs["coordinates"] = " ".join(labels)
            dataset.dimensions = layout.sizes
            for name, variable in layout.variables.items():
                _write_variable(dataset, name, variable, patient)
    warn_of_ending(path)


def _write_variable(dataset: Any, name: str, variable: Variable, patient: "_Patient") -> None:
    import h5py

    axes, values, attributes = variable
    if values.dtype == object:
        text = [item.replace("\0", "").encode(errors="replace").decode() for item in values.flat]
        dataset.create_variable(name, axes, h5py.string_dtype())[...] = np.array(text, object).reshape(values.shape)
        return
    if values.dtype == bool:  # NetCDF has no booleans; this is xarray's convention
        values, attributes = values.view(np.int8), attributes | {"dtype": "bool"}
    stored, checksum = dataset.create_variable(name, axes, values.dtype), 0
    for index in slabs(values):
        stored[index] = slab = np.asarray(values[index], order="C")
        checksum = zlib.crc32(slab.data, checksum)
        patient.check()
    stored.attrs.update(attributes | {"checksum": checksum})


class _Patient(contextlib.AbstractContextManager):
    """A file that keeps its errors until asked. HDF5 can't close a file after a failed write, and may then crash."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = open(file.fileno(), "r+b", buffering=0, closefd=False)  # noqa: SIM115
        self._error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def write(self, data: Any) -> None:
        left = memoryview(data)
        try:
            while left and not self._error:
                left = left[self._file.write(left) :]
        except OSError as error:
            self._error = error

    def truncate(self, size: int) -> None:
        try:
            self._file.truncate(size)
        except OSError as error:
            self._error = self._error or error

    def check(self) -> None:
        if self._error:
            raise self._error

    def __exit__(self, *exception: object) -> None:
        self.check()


def _checksum(attributes: Mapping[str, Any]) -> int:
    return zlib.crc32("".join(attributes[name] for name in ("result", "settings", "fields")).encode())


def read(path: Path, lazy: bool) -> Result:
    """The result, with NumPy arrays. If `lazy`, the large ones are read-only maps of the file."""
    import h5py

    with open(path, "rb") as file, _explained(path):
        start = file.read(len(HDF5_SIGNATURE))
        if start != HDF5_SIGNATURE:
            raise _Refusal(_what_else(start))
        with h5py.File(file, "r") as dataset:
            return rebuild(_header(dataset.attrs), lambda name: _read_variable(dataset, name, file, lazy))


@contextlib.contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except _Refusal as error:
        raise file_error(path, None, str(error)) from None
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError, OverflowError) as error:
        fault = "cut off: copy or save it again" if "truncated" in str(error) else f"damaged or cut off ({error})"
        raise file_error(path, None, f"the file is {fault}.") from None


def _what_else(start: bytes) -> str:
    if HDF5_SIGNATURE.startswith(start):
        return "the file is empty or cut off."
    if start.startswith(HDF5_SIGNATURE[:4]):
        return "the file is damaged: its line ends were converted. Copy it again, as binary."
    hint = next((hint for signature, hint in _HINTS.items() if start.startswith(signature)), "")
    if not hint and start.removeprefix(codecs.BOM_UTF8).startswith(b'"'):
        hint = " A CSV table can't be loaded: save the result as .nc too."
    return f"this is not a result saved by jaxlyap, which is NetCDF-4.{hint}"


def _header(stored: Any) -> dict[str, Any]:
    if not {"format_version", "jaxlyap_version"} <= set(stored):
        raise _Refusal("this is an HDF5 or NetCDF file, but not a result saved by jaxlyap. Open it with xarray.")
    names = ("format_version", "jaxlyap_version", "result", "settings", "fields", "checksum")
    header = {name: np.ravel(stored[name])[0] for name in names if name in stored}
    header = {name: value.decode() if isinstance(value, bytes) else value for name, value in header.items()}
    upgrade = f"It was saved by jaxlyap {header['jaxlyap_version']}: upgrade, or open it with xarray."
    if header["format_version"] > FORMAT:
        raise _Refusal(f"the file has format {header['format_version']}, but this release reads {FORMAT}. {upgrade}")
    if header.get("checksum", _checksum(header)) != _checksum(header):
        raise _Refusal("the file is damaged: its settings don't match their checksum.")
    if header["result"] not in result_kinds():
        raise _Refusal(f"the file holds a {header['result']}, a kind of result that isn't known here. {upgrade}")
    return header


def _read_variable(dataset: Any, name: str, file: BinaryIO, lazy: bool) -> np.ndarray:
    stored = dataset[name]
    if stored.dtype.kind not in "iuf" or stored.external or stored.is_virtual:
        raise _Refusal(f"the file is damaged: {name} isn't an array of numbers.")
    offset = stored.id.get_offset() if lazy and stored.nbytes >= _LEAST_MAPPED else None
    if offset is not None:
        values = np.asarray(np.memmap(file, stored.dtype, "r", offset, stored.shape))
    else:
        try:
            check_fits(stored.nbytes, "Load it with lazy=True, or open it with xarray.")
        except ValueError as error:
            raise _Refusal(str(error)) from None
        values = np.asarray(stored[...])
        if "checksum" in stored.attrs and stored.attrs["checksum"] != zlib.crc32(values.data):
            raise _Refusal(f"{name} doesn't match its checksum: the file is damaged, or was edited after it was saved.")
    return values.view(bool) if "dtype" in stored.attrs else values
