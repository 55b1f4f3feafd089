"""The system that a job names."""

import dataclasses
import inspect
import os
import re
from typing import Any

import numpy as np

from ..arguments import nearest
from ..engine.hardware.memory import check_fits, check_vectors
from ..io import read_sequences
from ..models import MODELS
from ..systems import Delay, Flow, Hamiltonian, Map, System, stack, sweep
from .jobs.job import Job
from .presets import vector_count
from .user_file import read_object

_KINDS = {"hamiltonian": Hamiltonian, "flow": Flow, "map": Map, "delay": Delay}
#: The keys that describe a function in a file.
_OF_A_FUNCTION = {"kind", "driven", "wrap", "shape", "complex", "delays"}
#: A rough allowance for one component of the state: its name, and its copies in a run.
_BYTES_OF_A_COMPONENT = 100.0


def make_system(job: Job, swept: dict[str, Any]) -> tuple[System, list[str]]:
    """The system before any sweep; from a file of several sequences, a batch and its members' names."""
    source, values = _source(job), job.model.get("param", {})
    if both := values.keys() & swept.keys():
        raise ValueError(f"{both.pop()} is both set and swept. Leave one out.")
    is_class = isinstance(source, type) and issubclass(source, System)
    misplaced = job.model.keys() & _OF_A_FUNCTION
    if misplaced and (is_class or isinstance(source, System)):
        raise ValueError(f"{misplaced.pop()} describes a function in a file, but {job.system} is a whole system.")
    if job.model.keys() & {"sequence", "record"}:
        if not is_class or "sequence" not in inspect.signature(source).parameters:
            raise ValueError(f"{job.system} takes no sequence; pbd does.")
        sequences = _sequences(job)
        _check_size(job, 2 * len(next(iter(sequences.values()))))
        systems = [_construct(job, source, values | {"sequence": bases}) for bases in sequences.values()]
        return (systems[0], []) if len(systems) == 1 else (stack(systems), list(sequences))
    if is_class:
        sites = values.get("n")
        if isinstance(sites, int | float) and sites > 1000:
            _check_size(job, 2 * int(sites) if issubclass(source, Hamiltonian) else int(sites))
        return _construct(job, source, values), []
    if isinstance(source, System):
        return _changed(source, values), []
    firsts = {name: axis[0] for name, axis in swept.items() if name != "delays" or "delays" not in job.model}
    return _wrapped(job, source, values | firsts), []


def _check_size(job: Job, length: int) -> None:
    """Refuse a built-in model that can't fit, since to build it and its start would take minutes."""
    if job.system in MODELS:
        check_vectors(length, vector_count(job, length), 1, 4 if job.analysis.get("dtype") == "float32" else 8)
        check_fits(_BYTES_OF_A_COMPONENT * length, "Take a smaller system.")


def _source(job: Job) -> Any:
    if job.system in MODELS:
        return MODELS[job.system]
    if match := re.fullmatch(r"(.+\.py)(?::(.*))?", job.system):
        return read_object(job.path(match[1]), match[2] or "")
    raise ValueError(f"There is no model {job.system!r}. {nearest(job.system, MODELS)} Your own is file.py:name.")


def _construct(job: Job, model: type[System], values: dict[str, Any]) -> System:
    known = inspect.signature(model).parameters
    # Several numbers in place of one might broadcast, and make another model.
    single = {field.name for field in dataclasses.fields(model) if getattr(field.type, "dims", None) == ()}
    for name, value in values.items():
        if name not in known:
            raise ValueError(f"{job.system} has no parameter {name!r}. {nearest(name, known)}")
        default = known[name].default
        if isinstance(default, bool) != isinstance(value, bool) and default is not known[name].empty:
            wanted = "true or false" if isinstance(default, bool) else "something other than true or false"
            raise ValueError(f"{name} is {value!r}, but it must be {wanted}.")
        if isinstance(value, str) and isinstance(default, int | float | tuple):
            raise ValueError(f"{name} is {value!r}, but it must be a number.")
        if isinstance(value, list) and name in single:
            raise ValueError(f"{name} is {value}, but it must be one number. To run each of several, use sweep.")
    return model(**values)


def _changed(system: System, values: dict[str, Any]) -> System:
    """A ready system with some of its numbers replaced."""
    if not values:
        return system
    if system.shape:
        raise ValueError("param can't change a batch of systems. Set the value in the file.")
    return sweep(system, **{name: np.array([value]) for name, value in values.items()}).member(0)


def _wrapped(job: Job, function: Any, values: dict[str, Any]) -> System:
    """The system of a bare function, as the job's keys describe it."""
    kind = job.model.get("kind", "delay" if "delays" in job.model else "hamiltonian").lower()
    if kind not in _KINDS:
        raise ValueError(f"There is no kind {kind!r}. {nearest(kind, _KINDS)}")
    driven, wrap = job.model.get("driven", False), job.model.get("wrap", [])
    state = {"hamiltonian": ["q", "p"], "delay": ["x", "past"]}.get(kind, ["x"])
    arguments = ["t", *state] if driven else state
    if values:
        arguments.append("params")
    try:
        inspect.signature(function).bind(*arguments)
    except TypeError:
        raise ValueError(
            f"{job.system} takes {inspect.signature(function)}, but it would be called with ({', '.join(arguments)}). "
            "Give --kind flow or map for f(x), --driven if the time comes first, and --param for a last argument."
        ) from None
    params = {
        name: value if isinstance(value, bool | str) else np.asarray(value, float) for name, value in values.items()
    }
    keywords: dict[str, Any] = {name: job.model[name] for name in ("shape", "complex", "delays") if name in job.model}
    if "delays" in keywords and kind != "delay":
        raise ValueError(f"delays is for the kind delay, but the kind is {kind}.")
    if wrap != []:
        keywords["wrap"] = wrap if isinstance(wrap, list) else [wrap]
    return _KINDS[kind](function, params=params or None, driven=driven, **keywords)


def _sequences(job: Job) -> dict[str, str]:
    given, record = job.model.get("sequence", ""), job.model.get("record")
    is_text = re.fullmatch("[ACGTacgt]*", given) or (given.isalpha() and not os.path.exists(job.path(given)))
    if record is not None and is_text:
        raise ValueError("record picks one sequence from a file, but sequence names no file.")
    if is_text:
        return {"": given}
    sequences = read_sequences(job.path(given), record=record, encoding=job.starts.get("encoding"))
    (first, bases), *others = sequences.items()
    for name, other in others:
        if len(other) != len(bases):
            raise ValueError(
                f"In {given}, {first!r} has {len(bases)} bases and {name!r} has {len(other)}, but one run takes "
                "chains of one length. Pick one with --record."
            )
    return sequences
