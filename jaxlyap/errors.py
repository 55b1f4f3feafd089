"""The package's warning, and tracebacks that show the user's own frames."""

import dis
import os
import sys
import warnings
from pathlib import Path
from types import TracebackType

#: Frames of these packages say nothing about a user's mistake.
_LIBRARIES = {
    *sys.stdlib_module_names,
    *("jaxlyap", "jax", "jaxlib", "equinox", "jaxtyping", "diffrax", "optax", "optimistix", "lineax"),
    *("numpy", "scipy", "h5py", "h5netcdf", "xarray", "matplotlib", "tqdm", "threadpoolctl", "psutil"),
}
#: What the package raises on purpose when it is given bad input.
_REFUSALS = (TypeError, ValueError, LookupError, MemoryError, Warning)


class LyapunovWarning(UserWarning):
    """A result was returned, but part of it should not be trusted; the message says which part and why."""


def warn(*messages: str) -> None:
    """Give any messages as one warning, pointing at the user's own line."""
    package, frame, level = str(Path(__file__).parent) + os.sep, sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    if messages:
        warnings.warn(" ".join(messages), LyapunovWarning, stacklevel=level)


def is_refusal(error: BaseException) -> bool:
    """Whether the package raised this error on purpose, to refuse bad input. If not, it is somebody's bug."""
    return isinstance(error, _REFUSALS) and _is_own_raise(_steps(error)[-1])


def keep_users_frames(error: BaseException) -> None:
    """Take the libraries' frames out of the traceback of a user's mistake. A fault of the package keeps them all.

    A refusal that explains another error takes over the user's frames from it, so that one traceback is shown.
    """
    steps = _steps(error)
    refused = is_refusal(error) or (isinstance(error, _REFUSALS) and len(steps) == 1)
    if refused and error.__cause__ is not None:
        steps += _steps(error.__cause__)
        error.__context__, error.__cause__ = error.__cause__, None
    kept = [step for step in steps if _package(step) not in _LIBRARIES]
    if not (kept or refused or isinstance(error, OSError | KeyboardInterrupt)):
        return
    error.__traceback__ = None
    for step in reversed(kept):
        error.__traceback__ = TracebackType(error.__traceback__, step.tb_frame, step.tb_lasti, step.tb_lineno)
    earlier = error.__cause__ or error.__context__
    if earlier is not None and earlier.__traceback__ and _package(earlier.__traceback__) in _LIBRARIES:
        error.__cause__ = None  # which also hides the context: a library caught that error, and not the user


def _steps(error: BaseException) -> list[TracebackType]:
    steps, step = [], error.__traceback__
    while step is not None:
        steps.append(step)
        step = step.tb_next
    return steps


def _package(step: TracebackType) -> str:
    return str(step.tb_frame.f_globals.get("__name__")).partition(".")[0]


def _is_own_raise(step: TracebackType) -> bool:
    """Whether this is a `raise` statement of the package, and not an operation that failed."""
    return _package(step) == "jaxlyap" and dis.opname[step.tb_frame.f_code.co_code[step.tb_lasti]] == "RAISE_VARARGS"
