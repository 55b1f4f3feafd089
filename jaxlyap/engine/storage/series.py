"""An analysis that makes many runs, with one progress bar and one checkpoint for them all."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from ..identity import digest
from ..progress import Progress
from .journal import Journal, Nested, Refused, State
from .opening import open_journal


class Series:
    """Give each run `checkpoint=series.checkpoint`. When the call is repeated, the finished runs then end at once."""

    #: What a run takes as its `checkpoint` keyword, in place of a path.
    checkpoint: Journal | None = None

    @contextlib.contextmanager
    def running(self, title: str, options: Mapping[str, Any], call: dict[str, Any], theta: Any) -> Iterator[Progress]:
        """Open the bar, and the checkpoint if `options` names one. `call` and `theta` identify it."""
        call, interrupted = {"the analysis": title, **call, "theta": digest(theta)}, True
        with Progress(title, options.get("progress")) as progress:
            if (path := options.get("checkpoint")) is not None:
                self.checkpoint = open_journal({"checkpoint": path}, lambda: call, progress, spread=False)
            try:
                yield progress
                interrupted = False
            except Refused as refusal:
                raise refusal.args[0] from None
            finally:
                if self.checkpoint:
                    self.checkpoint.close(interrupted=interrupted)

    def loop(self, step: Callable[[State], State], state: State, finished: Callable[[State], bool]) -> State:
        """A loop of the analysis's own, as `Journal.loop`. Its first state identifies it."""
        journal = Nested(self.checkpoint, lambda: {"the windows": state}) if self.checkpoint else Journal()
        return journal.loop(step, state, finished)
