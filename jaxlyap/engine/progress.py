"""The progress bar: a line in a terminal, and an HTML element in a notebook, which needs no widgets."""

import collections
import contextlib
import contextvars
import functools
import html
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, Self

import jax

#: Seconds before a bar appears by itself, and between two drawings of it. Matters of taste.
_DELAY, _TICK = 2.0, 0.2
#: The time left is judged from the work of this many ticks, those spent compiling aside.
_MEMORY = 150


class Progress:
    """Counts work, in steps of one orbit. `shown` is True, False, or None for a bar only where someone can see it.

    A thread draws the bar, so it moves while JAX compiles too. It starts with a `with` block or with `expect`.
    """

    #: The work that has been counted.
    done = 0.0

    def __init__(self, title: str, shown: bool | None) -> None:
        self._title, self._delay = title, 0.0 if shown else _DELAY
        self._shown = _is_watched() if shown is None else shown
        #: All the work that is expected.
        self._total = 0.0
        self._ticker: threading.Thread | None = None
        self._closed = threading.Event()
        self._view: _Line | _Element | None = None
        #: The work done in each of the last ticks.
        self._recent: collections.deque[float] = collections.deque(maxlen=_MEMORY)

    def __enter__(self) -> Self:
        if self._shown and self._ticker is None:
            self._began, self._compiler = time.monotonic(), _compiler()
            if not self._delay:
                self._draw(compiling=False)
            # A notebook finds the cell that an output belongs to in the context.
            self._ticker = threading.Thread(target=contextvars.copy_context().run, args=(self._tick,), daemon=True)
            self._ticker.start()
        return self

    def __exit__(self, *exception: Any) -> None:
        self.close()

    @contextlib.contextmanager
    def preparing(self) -> Iterator[None]:
        """Start the bar for work that can't be counted. It stays open afterwards, unless that work fails."""
        with contextlib.ExitStack() as stack:
            stack.enter_context(self)
            yield
            stack.pop_all()

    def expect(self, work: float) -> None:
        """Say that at least this much work is still to come."""
        self._total = max(self._total, self.done + work)
        self.__enter__()

    def add(self, work: float) -> None:
        """Count work as done."""
        self.done += work

    def close(self) -> None:
        self._closed.set()
        if self._ticker is not None:
            self._ticker.join()
        if self._view is not None:
            self._view.clear()
            self._view = None

    def _tick(self) -> None:
        before = self.done
        while not self._closed.wait(_TICK):
            compiling, now = self._compiler.is_busy(), self.done
            if before and not compiling:  # the first work may be a checkpoint's
                self._recent.append(now - before)
            before = now
            if time.monotonic() - self._began >= self._delay:
                self._draw(compiling=compiling)

    def _draw(self, *, compiling: bool) -> None:
        from tqdm import tqdm

        done, total, lately = self.done, max(self._total, self.done), sum(self._recent)
        text = tqdm.format_interval(time.monotonic() - self._began)
        if compiling:
            text += ", compiling"
        elif not done:
            text += ", preparing"
        elif len(self._recent) >= 3 and lately > 0:
            text += f", {tqdm.format_interval((total - done) / lately * len(self._recent) * _TICK + 0.5)} left"
        self._view = self._view or (_Element if _in_notebook() else _Line)(self._title)
        self._view.draw(done / total if done else None, text)


class _Line:
    """A bar on standard error."""

    def __init__(self, title: str) -> None:
        from tqdm import tqdm

        layout = "{desc} {percentage:3.0f}%|{bar}| {unit:<22}"
        self._bar = tqdm(desc=title, total=1, bar_format=layout, unit="", leave=False, dynamic_ncols=True)

    def draw(self, share: float | None, text: str) -> None:
        self._bar.n, self._bar.unit = share or 0, text
        self._bar.refresh()

    def clear(self) -> None:
        self._bar.close()


class _Element:
    """A bar among a cell's outputs. With no share yet, the browser shows it as busy."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._handle: Any = None

    def draw(self, share: float | None, text: str) -> None:
        from IPython.display import display

        filled, percent = ("", "") if share is None else (f' value="{share:.4f}"', f"{int(100 * share)}%, ")
        element = (
            '<div style="display:flex;align-items:center;gap:1em;font-variant-numeric:tabular-nums">'
            f"<span>{html.escape(self._title)}</span>"
            f'<progress{filled} style="width:24em;max-width:50%;height:1.4em;'
            'accent-color:var(--jp-brand-color1,#1976d2)"></progress>'
            f"<span>{percent}{text}</span></div>"
        )
        forms = {"text/html": element, "text/plain": f"{self._title}: {percent}{text}"}
        if self._handle is None:
            self._handle = display(forms, raw=True, display_id=True)
        else:
            self._handle.update(forms, raw=True)

    def clear(self) -> None:
        if self._handle is not None:
            self._handle.update({"text/html": "", "text/plain": ""}, raw=True)


class _Compiler:
    """Listens to JAX, which tells when it starts and when it ends tracing, lowering or compiling a program."""

    def __init__(self) -> None:
        self._open: dict[int, int] = {}
        self._ended = -_TICK
        jax.monitoring.register_scalar_listener(self._start)
        jax.monitoring.register_event_duration_secs_listener(self._end)

    def _start(self, event: str, value: float, **about: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            self._open[threading.get_ident()] = self._open.get(threading.get_ident(), 0) + 1

    def _end(self, event: str, duration_secs: float, **about: Any) -> None:
        if event.startswith("/jax/core/compile/"):
            self._open[threading.get_ident()] = max(0, self._open.get(threading.get_ident(), 0) - 1)
            self._ended = time.monotonic() if duration_secs > _TICK / 2 else self._ended

    def is_busy(self) -> bool:
        """Whether it is at work, or has only paused between two stages."""
        return any(list(self._open.values())) or time.monotonic() - self._ended < _TICK


_compiler = functools.cache(_Compiler)


def _in_notebook() -> bool:
    return "ipykernel" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def _is_watched() -> bool:
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())
