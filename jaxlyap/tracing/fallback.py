"""A rewriting that fails costs speed, and nothing else."""

import logging
from collections.abc import Callable
from typing import TypeVar

Result = TypeVar("Result")


def attempt(what: str, fast: Callable[[], Result], plain: Callable[[], Result]) -> Result:
    """`fast()`, or `plain()` if that fails. An error of the user's own comes out of `plain` as well, and is raised."""
    try:
        return fast()
    except Exception:
        logging.getLogger(__name__).debug("Going on without %s.", what, exc_info=True)
    return plain()
