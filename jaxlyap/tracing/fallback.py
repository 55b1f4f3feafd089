"""How a pass says that it can't take a program."""

import logging
import warnings
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")


class Declined(Exception):
    """A pass can't take this program, for the reason given. Any other exception from a pass is a bug."""


def optional(what: str, make: Callable[[], Result]) -> Result | None:
    """`make()`, or None if it declines. This is only for a pass without which the answer is the same, but slower.

    So a bug in it needn't end the run, and is a warning. The user's own code must be traced before, and not in `make`.
    """
    try:
        return make()
    except Declined as reason:
        logging.getLogger(__name__).debug("Going on without %s: %s.", what, reason)
    except Exception as error:
        message = f"A bug in jaxlyap, which costs only speed, left this run without {what}. Please report it: {error!r}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return None
