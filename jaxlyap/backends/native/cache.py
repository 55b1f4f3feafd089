"""Machine code that is kept on disk between processes. Whatever is wrong with the folder costs only time."""

import contextlib
import hashlib
import os
import stat
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

#: When the files come to more bytes than this, those that were used longest ago are removed.
MOST_BYTES = 2**27
_SUFFIX = ".kernel"


def user_cache() -> Path:
    """The package's folder in the user's cache. Raises RuntimeError if the user has no home."""
    if given := os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"):
        return Path(given) / "jaxlyap"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "jaxlyap"


def kept(name: str, make: Callable[[], bytes]) -> bytes:
    """The code that is kept under a name; or else `make()`, which is kept from now on."""
    folder = _folder()
    if folder is None:
        return make()
    path = folder / (name + _SUFFIX)
    code = _read(path)
    if code is None:
        code = make()
        with contextlib.suppress(OSError):
            _write(path, code)
            _trim(folder)
    return code


def _folder() -> Path | None:
    """The folder that `JAXLYAP_CACHE` names, or the usual one. None if that is `off`, or can't be trusted."""
    asked = os.environ.get("JAXLYAP_CACHE", "")
    if asked.lower() in ("off", "0", "false", "no"):
        return None
    try:
        folder = Path(asked).expanduser() if asked else user_cache() / "kernels"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if _is_private(folder.stat()) else None
    except (OSError, RuntimeError):
        return None


def _is_private(status: os.stat_result) -> bool:
    """What is kept gets run, so nobody else may have been able to write it. Windows keeps its cache private itself."""
    if sys.platform == "win32":
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _seal(path: Path, code: bytes) -> bytes:
    """It covers the name too, so a file under another's name counts as damaged."""
    return hashlib.sha256(path.name.encode() + code).digest()


def _read(path: Path) -> bytes | None:
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            seal, code = file.read(hashlib.sha256().digest_size), file.read(MOST_BYTES)
    except OSError:
        return None
    if seal != _seal(path, code):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return code


def _write(path: Path, code: bytes) -> None:
    """Another process sees the whole file, or none."""
    handle, partial = tempfile.mkstemp(_SUFFIX, "partial-", path.parent)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(_seal(path, code) + code)
        os.replace(partial, path)
    finally:
        Path(partial).unlink(missing_ok=True)


def _trim(folder: Path) -> None:
    files = []
    for entry in os.scandir(folder):
        if entry.name.endswith(_SUFFIX):
            with contextlib.suppress(FileNotFoundError):  # another process is trimming too
                files.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    total = sum(size for _, size, _ in files)
    for _, size, path in sorted(files):
        if total <= MOST_BYTES:
            return
        Path(path).unlink(missing_ok=True)
        total -= size
