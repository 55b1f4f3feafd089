"""The command `jaxlyap`: it parses, calls and prints."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .app import dispatch
from .mistakes import explain, one_line
from .terminal import tolerate_encodings

#: The exit codes. The last two are those of a process that the signal ended.
_MISTAKE, _INTERRUPTED, _PIPE_CLOSED = 2, 130, 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code: 0, 1 if every orbit failed, or 2 for a mistake."""
    tolerate_encodings()
    words = sys.argv[1:] if arguments is None else list(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            code = dispatch(words)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes standard output once more as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except Exception as error:
        message = explain(error, words)
        if message is None or os.environ.get("JAXLYAP_TRACEBACK"):
            raise
        print(f"jaxlyap: error: {message}", file=sys.stderr)
        return _MISTAKE
    return code


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"jaxlyap: warning: {one_line(message)}", file=sys.stderr)
