"""The way of running that the environment asks for."""

import os

_PLANS = ("", "plain", "no-threads", "gpu")


def asked_plan() -> str:
    """What the environment asks for in place of the fastest plan: nothing, or one of `_PLANS`."""
    asked = os.environ.get("JAXLYAP_PLAN", "")
    if asked not in _PLANS:
        raise ValueError(f"JAXLYAP_PLAN is {asked!r}, but it must be unset or one of {', '.join(_PLANS[1:])}.")
    return asked
