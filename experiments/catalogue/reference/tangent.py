"""The growth of given vectors over a short time.

A flow takes the continuous QR method (Goldhirsch, Sulem and Orszag 1987), which integrates the orthogonal factor and
the logarithms themselves, so that no contraction is too fast for it. It runs with each component divided by its size,
and the change of units at either end is exact.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

import jaxlyap as jl

from .equations import LEAST_SLOPE, Equations
from .solve import solve
from .survey import Survey


@dataclass(frozen=True)
class Passage:
    """The final state, and ln R[i, i] in the system's own units: only an upper bound where a map made it `singular`."""

    state: np.ndarray
    growth: np.ndarray
    singular: np.ndarray


def passage(equations: Equations, seen: Survey, basis: np.ndarray, span: float, rtol: float = 1e-12) -> Passage:
    """From the survey's start, with the orthonormal columns of the square `basis`."""
    if equations.case.system.kind is jl.Map:
        return _iterate(equations, seen.start, basis, span)
    n, sizes = equations.n, seen.sizes[:, None]
    units, below = sizes.T / sizes, np.tri(n, k=-1)

    def rate(y: np.ndarray, field: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        q = y[2 * n :].reshape(n, n)
        turned = q.T @ (jacobian * units) @ q
        lower = turned * below
        return np.concatenate([field, turned.diagonal(), (q @ (lower - lower.T)).ravel()])

    def cross(y: np.ndarray, saltation: np.ndarray) -> np.ndarray:
        q, r = np.linalg.qr((saltation * units) @ y[2 * n :].reshape(n, n))
        return np.concatenate([y[:n], y[n : 2 * n] + np.log(np.abs(r.diagonal())), q.ravel()])

    q, entering = _exact_qr(basis / sizes)
    y = np.concatenate([seen.start, np.zeros(n), q.ravel()])
    atol = rtol * np.append(equations.case.floor * seen.sizes, np.ones(n + n * n))
    y = solve(equations, rate, cross, y, equations.case.transient, span, rtol, atol)[1][-1]
    leaving = _exact_qr(sizes * y[2 * n :].reshape(n, n))[1]
    return Passage(y[:n], entering + y[n : 2 * n] + leaving, np.zeros(n, bool))


def _iterate(equations: Equations, x: np.ndarray, q: np.ndarray, span: float) -> Passage:
    slopes = []
    for n in range(round(span)):
        x, jacobian = equations(equations.case.transient + n, x)
        x, (q, r) = equations.wrapped(x), np.linalg.qr(jacobian @ q)
        slopes.append(np.abs(r.diagonal()))
    return Passage(x, np.log(np.maximum(slopes, LEAST_SLOPE)).sum(0), np.min(slopes, 0) < LEAST_SLOPE)


def _exact_qr(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q and ln R[i, i], by Gram-Schmidt in fractions, since the rows may differ by twenty powers of ten."""
    done: list[tuple[np.ndarray, Fraction]] = []
    for column in matrix.T:
        v = np.array([Fraction(value) for value in column])
        for u, square in done:
            v = v - u * (u @ v / square)
        done.append((v, v @ v))
    lengths = np.array([math.sqrt(square) for _, square in done])
    return np.array([v for v, _ in done], float).T / lengths, np.log(lengths)
