"""The systems, by kind."""

from . import bursting, driven, gravitational, hyperchaotic, maps, piecewise, stiff

KINDS = {
    "stiff": stiff.CASES,
    "bursting": bursting.CASES,
    "hyperchaotic": hyperchaotic.CASES,
    "driven": driven.CASES,
    "piecewise": piecewise.CASES,
    "gravitational": gravitational.CASES,
    "maps": maps.CASES,
}
