"""Names for the arrays in the checkpoints of releases 0.1 and 0.2, which saved them by their places alone.

These tables describe files that exist, so they never follow the code.
"""

from typing import Any

import numpy as np

#: The settings that a run may choose for itself, to meet its `tol`.
STEPS = ("dt", "tau", "integrator")
VERSION = "jaxlyap's version"

_ORBIT = ("x", "basis", "growth", "steps", "status", "energy.start", "energy.now", "energy.drift", "energy.kinetic")
_PACE = ("pace.size", "pace.ideal", "pace.fraction", "pace.stride", "pace.modes")
_WATCH = ("watch.error", "watch.peak", "watch.roughness", "watch.x", "watch.steps", "watch.disagrees")
_BATCHES = ("count", "steps", "growth", "squares")
_NEIGHBOURS = ("neighbours.steps", "neighbours.growth", "neighbours.squares")
#: By release: the counters before a run's orbit, the orbit up to its memo, and a spectrum's memo.
_LAYOUTS = {
    "0.1.0": (("first", "last", "row", "offset"), _ORBIT, _BATCHES),
    "0.2.0": (
        ("first", "last", "careful", "row", "offset"),
        (*_ORBIT, "energy.mean_kinetic"),
        (*(f"0.{name}" for name in _BATCHES + _NEIGHBOURS), *(f"1.{name}" for name in _BATCHES)),
    ),
}
#: By analysis, the sets of records that its runs may keep.
_RECORDS: dict[str, list[tuple[str, ...]]] = {
    "spectrum": [("growth",)],
    "trajectory": [("drift", "states"), ("drift", "past", "states")],
    "section": [("states", "times")],
    "windowed": [("growth",), ("flat", "growth")],
    "periodic_orbit": [("x",)],
    "clvs": [("basis", "growth", "r", "x")],
    **{name: [("readings",)] for name in ("sali", "gali", "megno", "fli", "ftle", "chaos_map")},
    **{name: [("growth",), ("basis", "growth", "x")] for name in ("sensitivity", "fit")},
}

Shapes = list[tuple[int, ...]]


def with_names(index: dict[str, Any]) -> dict[str, Any]:
    """An index of format 1, in format 2. A loop that is marked `by_place` goes on by its arrays' order, not names."""
    call = index["call"]
    release = "0.1.0" if call[VERSION] == "0.1.0" else "0.2.0"
    for loop in index["loops"].values():
        shapes = [tuple(leaf[1]) if isinstance(leaf, list) else () for leaf in loop["leaves"]]
        counters = next((i for i, shape in enumerate(shapes) if shape), len(shapes))
        if counters == len(_LAYOUTS[release][0]):
            names = _run_names(shapes, release, call)
        elif counters == 2:
            names = _tape_names(shapes, release, call, loop["outline"])
        else:
            names = [str(i) for i in range(len(shapes))]
        loop["leaves"] = list(zip(names, loop["leaves"], strict=True))
        loop["release"], loop["by_place"] = release, call["the analysis"] != "spectrum"
        del loop["outline"]["what it computes"]
    for stage in index["stages"]:
        if stage and release == "0.1.0":
            stage["sparing"] = False
    return index | {"chosen": list(STEPS)}


def _run_names(shapes: Shapes, release: str, call: dict[str, Any]) -> list[str]:
    counters, analysis = _LAYOUTS[release][0], call["the analysis"]
    running = max(i for i, shape in enumerate(shapes) if len(shape) == 1)  # each record after it has more axes
    orbit = _orbit_names(shapes[len(counters) : running], release, analysis)
    count = len(shapes) - running - 1
    known = [names for names in _RECORDS.get(analysis, []) if len(names) == count]
    records = known[0] if known else tuple(map(str, range(count)))
    return [*counters, *(f"orbit.{name}" for name in orbit), "running", *(f"records.{name}" for name in records)]


def _tape_names(shapes: Shapes, release: str, call: dict[str, Any], outline: dict[str, str]) -> list[str]:
    """Two counters, the orbit, the orbit at the start of each piece, the pieces' R, and the records."""
    starts = next(i for i, shape in enumerate(shapes) if len(shape) == 4) - 1  # their `basis` has the most axes
    orbit = _orbit_names(shapes[2:starts], release, "")
    names = ["piece", "filled", *(f"{part}.{name}" for part in ("orbit", "starts") for name in orbit)]
    records = []
    if len(shapes) > len(names) and len(shapes[-1]) == 3:
        records = ["basis", "growth", "x"] if call.get("vectors", True) else ["growth", "x"]
    stored = len(shapes) - len(names) - len(records)
    if stored < shapes[starts][0]:  # another release would compute the other pieces' R along another orbit
        outline["the round-off of the pieces that it computes twice"] = "sha256:"
    return [*names, *(f"store.{i}" for i in range(stored)), *(f"records.{name}" for name in records)]


def _orbit_names(shapes: Shapes, release: str, analysis: str) -> list[str]:
    """After the memo come a pace, a watch, both or neither. Their shapes tell."""
    _, head, spectrum = _LAYOUTS[release]
    state, one = shapes[0], shapes[0][:1]
    rest, tail = shapes[len(head) :], list[str]()
    if rest[-6:] == [one, state, one, state, one, one]:
        rest, tail = rest[:-6], [*_WATCH]
    if rest[-5:-1] == [one, one, one, state] and rest[-1][:-1] == (*one, 1):
        rest, tail = rest[:-5], [*_PACE, *tail]
    memo = spectrum if analysis == "spectrum" else range(len(rest))
    return [*head, *(f"memo.{name}" for name in memo), *tail]


def completed(leaves: dict[str, Any]) -> dict[str, Any]:
    """The leaves of a spectrum's loop of release 0.1, with what that release didn't keep.

    It kept 20 batches, and no signs of their correlation. The signs get the values that independent batches
    would give them, so only the batches that are yet to come can widen the error bars.
    """
    count, steps, growth, squares = (leaves.pop(f"orbit.memo.{name}") for name in _BATCHES)
    count, steps = count.astype(growth.dtype), steps.astype(growth.dtype)
    many = 5 * count  # there are 100 short batches to 20 long ones
    finer = squares * ((many - 1) / np.maximum(count - 1, 1))[:, None]
    memo = (count, steps, growth, squares, steps[:, None], growth, squares, many, steps, growth, finer)
    leaves |= {f"orbit.memo.{name}": value.copy() for name, value in zip(_LAYOUTS["0.2.0"][2], memo, strict=True)}
    return leaves | {"careful": 0, "orbit.energy.mean_kinetic": leaves["orbit.energy.kinetic"].copy()}
