"""One checkpoint for an analysis that makes many runs."""

from collections.abc import Callable, Mapping
from typing import Any

from .checkpoint_file import CheckpointError
from .journal import Journal, State


class Refused(Exception):
    """Carries a `CheckpointError` past the code that takes a ValueError to mean bad parameters, and tries others."""


class Nested(Journal):
    """Keeps a run's loops in an outer journal, each with the run's description, so that no other run can take it up."""

    def __init__(self, outer: Journal, identify: Callable[[], dict[str, Any]]) -> None:
        super().__init__()
        self._outer, self._identify = outer, identify

    def loop(
        self,
        step: Callable[[State], State],
        state: State,
        finished: Callable[[State], bool],
        about: Mapping[str, Any] | None = None,
    ) -> State:
        try:
            return self._outer.loop(step, state, finished, {**self._identify(), **(about or {})})
        except CheckpointError as error:
            raise Refused(error) from None
