"""Going on from a checkpoint whose steps this call wouldn't choose, or whose equations were traced differently."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from ...arrays import PerMember
from ...errors import warn
from ...systems import Batch, System, freeze
from ..identity import describe_equations
from ..orbit import Orbit
from ..planning.wishes import Recipe
from ..storage.checkpoint import Checkpoint
from ..storage.checkpoint_file import Index, read_index, read_leaves
from ..storage.released import VERSION
from .run import Run

#: Saved growth is compared until it leaves these bounds. Round-off has then grown by at most e^5 = 150 in the orbit,
#: and by e^15 = 3e6 in the last vector, which both stay below the square root of the accuracy in double precision.
_LEAST_GROWTH, _MOST_GROWTH = -10, 5


@contextlib.contextmanager
def extensible_run(title: str, system: System, x0: ArrayLike, options: Mapping[str, Any], t: float) -> Iterator[Run]:
    """A run of length `t`. If it chooses its own steps, it keeps those that its checkpoint began with.

    The choice depends on `t` and on the release, and the saved state counts its time in those steps.
    """
    with Run(title, system, x0, options, finest={"t": t}) as run:
        steps = _saved_steps(run)
        if not steps:
            yield run
            return
    with Run(title, system, x0, {**options, **steps}, finest={"t": t}) as run:
        yield run


def _saved_steps(run: Run) -> dict[str, Any]:
    """The keywords that give the checkpoint's steps; none if the run has them, or is plainly another call."""
    journal = run.driver.journal
    found = read_index(journal.path) if isinstance(journal, Checkpoint) and run.tol else None
    if found is None or any(found["call"].get(name) != run.settings[name] for name in ("system", "kind", "tol")):
        return {}
    steps = {name: found["call"][name] for name in found["chosen"] if name not in run.options}
    if all(run.settings[name] == value for name, value in steps.items()):
        return {}
    if "integrator" in steps and run.equations.conserves_energy:
        # With a tol, an orbit for which fixed steps are too long is still handed over.
        steps["integrator"] = Recipe.parse(steps["integrator"])._replace(tol=run.tol)
    return steps | {"tol": run.tol, "k": run.k}


def same_equations(run: Run, found: Index, start: Orbit, transient: bool, replay: Callable[..., PerMember]) -> bool:
    """Whether another release or another JAX saved a spectrum of these equations, though their digests differ.

    The first records of its history are computed again, by `replay(orbit, count)`, and must agree. What doubt is left
    is warned of: the same JAX should have given the same digest, and a file may have no records to compare.
    """
    journal = run.driver.journal
    assert isinstance(journal, Checkpoint)
    if found["call"][VERSION] == "0.1.0" and _as_in_first_release(run).items() <= found["call"].items():
        return True
    agrees = _history_agrees(run, journal, found, start, transient, replay)
    if agrees is False:
        return False
    if _known_by_name(run.system):
        return True
    same_jax = found["jax"] == jax.__version__
    if same_jax and agrees is None:
        return False
    if same_jax or agrees is None:
        checked = "Its first records agree with these" if agrees else "It holds no records to test them by"
        warn(
            f"The checkpoint {journal.path} was made by jaxlyap {found['call'][VERSION]} with JAX {found['jax']}, "
            f"whose equations were traced differently. {checked}. The run goes on, and is right only if you haven't "
            "changed the equations."
        )
    return True


def _known_by_name(system: System) -> bool:
    """Whether it is a built-in model that its name, size and parameters describe in full, unlike DNA's `ends`."""
    model = system.first if isinstance(system, Batch) else system
    fixed = [field for field in dataclasses.fields(model) if field.metadata.get("static")]
    choices = [field for field in fixed if field.type is not int and "description" not in field.metadata]
    return type(model).__module__.startswith("jaxlyap.models.") and not choices


def _as_in_first_release(run: Run) -> dict[str, str]:
    """Release 0.1 traced products of matrices at JAX's default precision, which is part of the digest."""
    with jax.default_matmul_precision(None):
        return describe_equations(freeze(run.system, run.N, run.dtype)[0])


def _history_agrees(
    run: Run, journal: Checkpoint, found: Index, start: Orbit, transient: bool, replay: Callable[..., PerMember]
) -> bool | None:
    """None if there is nothing to compare."""
    loop = "loop-1" if transient else "loop-0"
    if loop not in found["loops"]:
        return None

    def make(name: str, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray | None:
        return np.empty(shape, dtype) if name == "records.growth" else None

    saved = read_leaves(journal.path, found, loop, make)["records.growth"]
    calm = (saved >= _LEAST_GROWTH) & (saved.max(-1, keepdims=True) <= _MOST_GROWTH)
    calm = np.logical_and.accumulate(calm, axis=1)
    if transient:
        start = journal.restored(found, "loop-0", {"orbit": start})["orbit"]
    again = replay(start, int(calm.any((0, 2)).sum()))
    saved, calm = saved[:, : again.shape[1]], calm[:, : again.shape[1]]
    slack = np.sqrt(max(run.tol or 0, np.finfo(run.dtype).eps))
    return np.allclose(again[calm], saved[calm], rtol=slack, atol=slack) if calm.any() else None
