"""A result from its layout. Nothing that a file names is imported or run."""

import dataclasses
import json
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ...analysis import ChaosMap, Indicator, Result
from ...engine import Settings
from .layout import FIRST_AXES, dotted, replaced


def rebuild(attributes: Mapping[str, Any], read: Callable[[str], Any]) -> Result:
    """The result that a layout's attributes describe. `read` gives a variable's array."""

    def build(entry: dict[str, Any]) -> Any:
        ((kind, content),) = entry.items()
        if kind == "dict":
            return {key: build(part) for key, part in content}
        if kind == "complex":
            real, imaginary = map(build, content)
            joined = np.empty(np.shape(real), np.result_type(real.dtype, np.complex64))
            joined.real, joined.imag = real, imaginary  # a sum would spread a NaN or inf to both parts
            return joined
        if kind in ("tuple", "list"):
            return (tuple if kind == "tuple" else list)(map(build, content))
        return read(content) if kind == "variable" else content

    kind = result_kinds()[attributes["result"]]
    fields = {name: build(entry) for name, entry in json.loads(attributes["fields"]).items()}
    fields |= {"settings": Settings(json.loads(attributes["settings"])), "system": None}
    # A field that the kind has gained since keeps its default, and is None if it has none.
    required = [f.name for f in dataclasses.fields(kind) if f.default is f.default_factory is dataclasses.MISSING]
    fields = dict.fromkeys(required) | fields
    return kind(**{field.name: fields[field.name] for field in dataclasses.fields(kind) if field.name in fields})


def completed(result: Result) -> Result:
    """A whole result from a file, with the fields that it has gained since, where those can be computed.

    Such a field is declared `eqx.field(default=None, kw_only=True)`. So far there is one: release 0.1 didn't say which
    orbits were `undecided`. None is, if each has failed, is chaotic or has reached its threshold.
    """
    if not isinstance(result, Indicator | ChaosMap) or result.undecided is not None:
        return result
    unsettled = np.asarray(result.ok) & ~np.asarray(result.chaotic) & np.isinf(np.asarray(result.stop_time))
    return result if unsettled.any() else replaced(result, undecided=unsettled)


def result_kinds(base: type[Result] = Result) -> dict[str, type[Result]]:
    """The result classes that are already defined, by name. A file never causes an import."""
    kinds: dict[str, type[Result]] = {}
    for kind in reversed(base.__subclasses__()):
        kinds |= result_kinds(kind)
    return kinds | {base.__name__: base}


def shaped_like(result: Result, theta: Any) -> Any:
    """A loaded result whose pytrees, which a file holds as dicts, have the classes of `theta` again."""
    names = [field.name for field in dataclasses.fields(result) if field.type is Any]
    if not names:
        raise ValueError(f"like gives the form of theta, but a {type(result).__name__} has none. Leave it out.")

    def shaped(name: str) -> Any:
        saved = {dotted(path): leaf for path, leaf in jax.tree.leaves_with_path(getattr(result, name))}

        def take(path: Any, given: Any) -> Any:
            if dotted(path) not in saved and eqx.is_inexact_array(given):
                raise ValueError(f"like has {dotted(path) or 'one array'}, but the saved {name} doesn't.")
            leaf = saved.pop(dotted(path), given if name == "theta" else None)  # a function is never saved
            if eqx.is_array(leaf) and leaf.shape[name in FIRST_AXES :] != np.shape(given):
                raise ValueError(
                    f"In like, {dotted(path) or 'theta'} has shape {np.shape(given)}, unlike the saved one."
                )
            return leaf

        tree = jax.tree.map_with_path(take, theta)
        if saved:
            raise ValueError(f"The saved {name} has {next(iter(saved)) or 'one array'}, but like doesn't.")
        return tree

    return replaced(result, **{name: shaped(name) for name in names if getattr(result, name) is not None})
