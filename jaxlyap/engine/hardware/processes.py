"""Several processes, joined by `jax.distributed`, that share an ensemble.

Members never mix, so the processes exchange only a few words, through the coordinator's key-value store.
"""

import glob
import itertools
import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from ..identity import differences, digest

_rounds = itertools.count()
#: A wait is made of spells this long, between which Ctrl-C is heard.
_SPELL_MILLISECONDS = 1000


class Part(NamedTuple):
    """A process's share: members `start` to `stop` of a flattened ensemble. A result keeps it as `settings["part"]`."""

    process: int
    processes: int
    start: int
    stop: int
    #: The same in all the parts of one call.
    call: str
    #: The whole ensemble's.
    shape: tuple[int, ...]


def processes() -> tuple[int, int]:
    """This process's number, and how many there are."""
    return (jax.process_index(), jax.process_count()) if jax.distributed.is_initialized() else (0, 1)


def share(shape: tuple[int, ...], call: Mapping[str, Any]) -> Part:
    """This process's part, once all have come with the same call. With fewer members than processes, each has all."""
    (process, count), size = processes(), math.prod(shape)
    calls = exchange(call)
    for other, theirs in enumerate(calls):
        if text := differences(theirs, calls[process]):
            raise ValueError(
                f"Processes that share an ensemble must make the same call, but process {other} differs from this one "
                f"in {text}. For a call that is one process's own, pass spread=False."
            )
    start, stop = (size * process // count, size * (process + 1) // count) if size >= count else (0, size)
    return Part(process, count, start, stop, digest(calls[0]), shape)


def has_store() -> bool:
    """Whether the coordinator's store is where it was. It is one of JAX's internals."""
    try:
        from jax._src.distributed import global_state
    except ImportError:
        return False
    return hasattr(global_state, "client")


def exchange(value: Any) -> list[Any]:
    """Every process's value, as JSON. All must call it in the same order; if one dies, JAX ends the others."""
    text = json.dumps(value, default=lambda array: array.tolist())
    return list(map(json.loads, (_through_store if has_store() else _through_collectives)(text)))


def _through_collectives(text: str) -> list[str]:
    """The public way, which opens sockets between all the hosts."""
    from jax.experimental.multihost_utils import process_allgather

    longest = int(process_allgather(np.int32(len(text))).max())
    return [row.tobytes().decode() for row in process_allgather(np.frombuffer(text.ljust(longest).encode(), np.uint8))]


def _through_store(text: str) -> list[str]:
    from jax._src.distributed import global_state

    client: Any = global_state.client
    (process, count), key = processes(), f"jaxlyap/{next(_rounds)}"
    client.key_value_set(f"{key}/{process}", text)

    def wait_for(other: int) -> str:
        while True:
            try:
                return client.blocking_key_value_get(f"{key}/{other}", _SPELL_MILLISECONDS)
            except jax.errors.JaxRuntimeError as error:
                if "DEADLINE_EXCEEDED" not in str(error):
                    raise

    return [wait_for(other) for other in range(count)]


def part_path(path: Path, process: int, count: int) -> Path:
    """`run.nc` becomes `run.part-0-of-2.nc`, which stays as it is."""
    mark = f".part-{process}-of-{count}"
    return path if mark in path.suffixes else path.with_name(path.stem + mark + path.suffix)


def part_counts(path: Path) -> set[int]:
    """The numbers of processes that have left parts of this file."""
    pattern = re.compile(rf"{re.escape(path.stem)}\.part-\d+-of-(\d+){re.escape(path.suffix)}")
    matches = (pattern.fullmatch(file.name) for file in path.parent.glob(f"{glob.escape(path.stem)}.part-*"))
    return {int(match[1]) for match in matches if match}
