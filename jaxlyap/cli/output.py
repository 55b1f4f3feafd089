"""Printing and drawing a result."""

import dataclasses
import itertools
import json
import sys
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..analysis import Result
from ..analysis.display import as_text, describe
from ..engine.storage.destination import FIGURES
from ..engine.storage.files import check_writable, replacing

_NUMBERS_AT_ONCE = 100_000


def show(result: Result, as_json: bool) -> None:
    """Print a result on standard output."""
    if as_json:
        sys.stdout.writelines(_json(result))
        print()
    else:
        print(as_text(*describe(result)))
    sys.stdout.flush()


def _json(value: Any) -> Iterator[str]:
    """JSON in pieces, so that a large array is never text all at once. NaN and infinities become null."""
    if dataclasses.is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        entries = (itertools.chain([json.dumps(str(name)), ": "], _json(part)) for name, part in value.items())
        yield from _joined(entries, "{}")
    elif value is None or isinstance(value, str):
        yield json.dumps(value)
    elif isinstance(value, list | tuple):
        yield from _joined(map(_json, value))
    elif np.iscomplexobj(value):
        yield from _json({"real": np.real(value), "imag": np.imag(value)})
    else:
        yield from _numbers(np.asarray(value))


def _numbers(array: np.ndarray) -> Iterable[str]:
    if array.size <= _NUMBERS_AT_ONCE:
        return [json.dumps(np.where(np.isfinite(array), array, None).tolist())]  # type: ignore[call-overload]
    rows = _NUMBERS_AT_ONCE // array[0].size
    if rows < 2:
        return _joined(map(_numbers, array))
    blocks = ("".join(_numbers(array[i : i + rows])) for i in range(0, len(array), rows))
    return _joined([block[1:-1]] for block in blocks)


def _joined(parts: Iterable[Iterable[str]], brackets: str = "[]") -> Iterator[str]:
    yield brackets[0]
    for i, part in enumerate(parts):
        if i:
            yield ", "
        yield from part
    yield brackets[1]


def check_figure(path: Path) -> None:
    """Raise what saving a figure there would."""
    if path.suffix[1:].lower() not in FIGURES:
        raise ValueError(f"A figure's name must end in one of .{', .'.join(FIGURES)}, but it is {str(path)!r}.")
    check_writable(path)


def save_figure(result: Result, path: Path, **keywords: Any) -> None:
    """Draw a result's overview into a file, with no window and no display."""
    from matplotlib.figure import Figure

    from ..plot import overview, style

    with style():
        figure = overview(result, figure=Figure(), **keywords)
        with replacing(path) as file:
            figure.savefig(file, format=path.suffix[1:].lower(), dpi=150 if path.suffix.lower() == ".png" else 300)
