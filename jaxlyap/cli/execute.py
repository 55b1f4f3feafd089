"""Carrying out a job."""

import contextlib
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .. import analysis
from ..engine.hardware.processes import exchange, processes
from ..engine.storage.destination import check_destination
from ..io import check_writable, load, named, save
from ..systems import sweep
from .cluster import join_processes, wants_processes
from .environment import keep_compilations, showing_log
from .jobs.job import Job
from .jobs.keys import VERBS
from .model import make_system
from .output import check_figure, save_figure, show
from .presets import with_presets
from .starts import make_starts, sweep_values

ANALYSES = {verb: getattr(analysis, verb.replace("-", "_")) for verb in VERBS}
#: The analyses whose records can outgrow the memory, and so go to the disk as they come.
_STREAMED = ("trajectory", "clvs", "section", "windowed")


def execute(job: Job, source: Path | None = None) -> int:
    """Run a job, save, print and draw its result, and return the exit code. `source` is the job's own file."""
    _check_outputs(job, source)
    keep_compilations()
    if wants_processes(job.analysis.get("distributed")):
        if not _netcdf(job):
            raise ValueError("Several processes join their parts in a file. Give --out run.nc, or --no-distributed.")
        join_processes()
    # Whatever a user's model prints must stay out of the JSON.
    with contextlib.redirect_stdout(sys.stderr), showing_log():
        result, saved = _compute(job)
    if "out" in job.output and not saved:
        try:
            save(result, job.output["out"])
        except (OSError, ValueError):
            show(result, job.output.get("json", False))
            raise
    process, count = processes()
    if count > 1:
        exchange("saved")
        if process:
            return 0
        result = load(job.output["out"])
    try:
        show(result, job.output.get("json", False))
    finally:
        if "plot" in job.output:
            save_figure(result, job.output["plot"])
    return 0 if np.any(result.ok) else 1


def _compute(job: Job) -> tuple[analysis.Result, bool]:
    """The result, and whether it is in its file already."""
    swept = sweep_values(job)
    system, names = make_system(job, swept)
    job = with_presets(job, system)
    keywords: dict[str, Any] = {name: value for name, value in job.analysis.items() if name != "distributed"}
    if "checkpoint" in job.output:
        keywords["checkpoint"] = job.output["checkpoint"]
    if job.verb in _STREAMED and _netcdf(job):
        keywords["out"] = job.output["out"]
    if job.verb == "chaos-map" and len(swept) > 1:
        keywords["parameters"] = swept
    elif swept:
        system = sweep(system, **swept)
    result = ANALYSES[job.verb](system, make_starts(job, system), **keywords)
    if names:  # a file that was streamed lacks them
        return named(result, names), False
    return result, "out" in keywords


def _netcdf(job: Job) -> bool:
    return "out" in job.output and job.output["out"].suffix.lower() != ".csv"


def _check_outputs(job: Job, source: Path | None) -> None:
    """Refuse, before the run, a file that can't be written, or that would replace another file of the job."""
    if "checkpoint" in job.output and "progress" not in VERBS[job.verb].keys:
        raise ValueError(f"{job.verb} runs no orbit, so it has no checkpoint.")
    inputs = {
        "states": job.starts.get("states"),
        "sequence": job.model.get("sequence"),
        "the model": job.system.rpartition(":")[0],
    }
    # A sequence may be the bases themselves, and too long for a file's name.
    roles = {job.path(name).resolve(): role for role, name in inputs.items() if name and len(name) < 250}
    if source:
        roles[source.resolve()] = "the job"
    for role, check in {"out": check_writable, "plot": check_figure, "checkpoint": check_writable}.items():
        if path := job.output.get(role):
            check(path)
            other = roles.setdefault(path.resolve(), role)
            if other != role:
                raise ValueError(f"{role} and {other} are the same file, {path}. Give {role} another name.")
    if _netcdf(job):
        check_destination(job.output["out"])
