"""What makes a function an analysis that users can call: its signature, its help, and its errors."""

import functools
import inspect
import re
from collections.abc import Callable, Collection
from typing import Any, cast

from ...arguments import check_call, nearest
from ...debugging import F, public
from ..options import Options

_ENTRY = r"^    {}: .*\n(?:        .*\n)*"


def analysis(*, without: Collection[str] = ()) -> Callable[[F], F]:
    """Decorate an analysis. Its signature and its help then list the common keywords in place of `**options`.

    An unknown keyword is refused, a mistake shows the user's frames alone, and JAX's settings for debugging apply to
    the user's function and not to the analysis.

    Args:
        without: the common keywords that mean nothing to it. They aren't listed, but still reach it, as they do when a
            result's settings are passed back.
    """
    for name in set(without) - Options.__annotations__.keys():
        raise ValueError(f"There is no common keyword {name!r}. {nearest(name, Options.__annotations__)}")

    def decorate(function: F) -> F:
        written = inspect.signature(function)
        own = {name: p for name, p in written.parameters.items() if p.kind is not p.VAR_KEYWORD}
        common = Options.__annotations__ if len(own) < len(written.parameters) else {}
        added = [name for name in common if name not in own and name not in without]

        # The annotations are left to type checkers. Spelt out, an array's alone would fill a tooltip.
        parameters = [p.replace(annotation=p.empty) for p in own.values()]
        parameters += [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None) for name in added]
        listed = inspect.Signature(parameters)

        @functools.wraps(function)
        def called(*arguments: Any, **keywords: Any) -> Any:
            check_call(function.__name__, listed, arguments, keywords, common)
            return function(*arguments, **keywords)

        called.__signature__ = listed  # type: ignore[attr-defined]
        called.__doc__ = function.__doc__ and _help(function.__doc__, added)
        return cast(F, public(called))

    return decorate


def _help(text: str, names: list[str]) -> str:
    """A docstring with the entries of these common keywords after it."""
    common = inspect.cleandoc(Options.__doc__ or "") + "\n"
    entries = [entry for name in names for entry in re.findall(_ENTRY.format(name), common, re.MULTILINE)]
    return inspect.cleandoc(text) + ("\n\nCommon keywords:\n" + "".join(entries).rstrip()) * bool(entries)
