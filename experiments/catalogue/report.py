"""Verdicts as the rows of a Markdown table."""

from collections.abc import Iterable
from typing import Any

from .checks import passes
from .judge import CHECKS, Verdict

_COLUMNS = {"system": 21, "kind": 13, "largest": 10, "integrator": 10, "dt": 8, "tau": 8, "seconds": 7}
_COLUMNS |= dict.fromkeys(CHECKS, 10) | {"notes": 5}


def header() -> str:
    return _line(_COLUMNS) + "\n" + _line("-" * width for width in _COLUMNS.values())


def row(name: str, kind: str, verdict: Verdict) -> str:
    settings = [_shown(verdict.settings.get(key), ".3g") for key in ("integrator", "dt", "tau")]
    largest = _shown(max(verdict.exponents, default=None), ".4g")
    marks = [_mark(verdict.ratios.get(check)) for check in CHECKS]
    notes = " ".join(" ".join([*verdict.warnings, verdict.error]).replace("|", r"\|").split())
    return _line([name, kind, largest, *settings, f"{verdict.seconds:.1f}", *marks, notes])


def _mark(ratio: float | None) -> str:
    return "-" if ratio is None else f"ok {ratio:.2f}" if passes(ratio) else f"FAIL {ratio:.2g}"


def _shown(value: Any, form: str) -> str:
    return "-" if value is None else format(value, form) if isinstance(value, float) else str(value)


def _line(cells: Iterable[str]) -> str:
    return "| " + " | ".join(cell.ljust(width) for cell, width in zip(cells, _COLUMNS.values(), strict=True)) + " |"
