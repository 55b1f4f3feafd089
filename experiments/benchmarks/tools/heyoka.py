"""heyoka's Taylor integrator on the variational equations, with a QR loop written around it.

Its SIMD lanes carry the orbits of an ensemble, or else shares of one orbit's tangent vectors.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import heyoka as hy
import numpy as np
from scipy.linalg.lapack import dgeqrf, dorgqr

from ..cases import DECAY, FREQUENCIES, MASS, RHO, WIDTH, Case
from ..settings import Setting
from . import Outcome, Run
from .by_hand import bond, site
from .ginelli import ginelli, with_lyapynov

hy.llvm_state.set_diskcache_enabled(False)

Equations = tuple[list, Callable[[list], list]]  # the vector field, and its derivative along a tangent vector


def henon_heiles(state: list) -> Equations:
    x, y, px, py = state
    xx, xy, yy = -1 - 2 * y, -2 * x, 2 * y - 1
    return [px, py, x * xx, y * y - x * x - y], lambda v: [v[2], v[3], xx * v[0] + xy * v[1], xy * v[0] + yy * v[1]]


def chain(state: list) -> Equations:
    n = len(state) // 2
    q, sites = state[:n], range(n)
    slope, curvature = zip(*(site(hy.exp(-WIDTH * x)) for x in q), strict=True)
    bonds = [bond(q[i] - q[i - 1], RHO * hy.exp(-DECAY * (q[i] + q[i - 1]))) for i in sites]
    x, y, xx, yy, xy = zip(*bonds, bonds[0], strict=True)  # bond i joins site i to site i - 1
    diagonal = [hy.sum([curvature[i], xx[i], yy[i + 1]]) for i in sites]

    def tangent(v: list) -> list:
        kicks = [-hy.sum([xy[i] * v[(i - 1) % n], diagonal[i] * v[i], xy[i + 1] * v[(i + 1) % n]]) for i in sites]
        return [p / MASS for p in v[n:]] + kicks

    return [p / MASS for p in state[n:]] + [-hy.sum([slope[i], x[i], y[i + 1]]) for i in sites], tangent


def lorenz63(state: list) -> Equations:
    x, y, z = state
    field = [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]
    return field, lambda v: [10 * (v[1] - v[0]), (28 - z) * v[0] - v[1] - x * v[2], y * v[0] + x * v[1] - 8 / 3 * v[2]]


def lorenz96(x: list) -> Equations:
    n = len(x)

    def gap(u: list, i: int) -> Any:
        return u[(i + 1) % n] - u[i - 2]

    field = [gap(x, i) * x[i - 1] - x[i] + 8 for i in range(n)]
    return field, lambda v: [gap(v, i) * x[i - 1] + gap(x, i) * v[i - 1] - v[i] for i in range(n)]


def hamiltonian(energy: Callable[..., Any]) -> Callable[[list], Equations]:
    """Hamilton's equations by heyoka's own derivatives. The vectors share the Hessian."""

    @wraps(energy)
    def equations(state: list) -> Equations:
        n, tensors = len(state) // 2, hy.diff_tensors([energy(*state)], state, diff_order=2)
        hessian = tensors.hessian(0)

        def turned(slopes: list) -> list:
            return [*slopes[n:], *(-slope for slope in slopes[:n])]

        def tangent(v: list) -> list:
            return turned([hy.sum([entry * part for entry, part in zip(row, v, strict=True)]) for row in hessian])

        return turned(list(tensors.gradient)), tangent

    return equations


@hamiltonian
def double_pendulum(a: Any, b: Any, u: Any, v: Any) -> Any:
    kinetic = (u**2 + 2 * v**2 - 2 * u * v * hy.cos(a - b)) / (2 * (1 + hy.sin(a - b) ** 2))
    return kinetic - 2 * hy.cos(a) - hy.cos(b)


def rotating_bar(state: list) -> Equations:
    (x, y, _, px, py, pz), weights = state, (1.0, 1 / 0.64, 1 / 0.49)
    size = hy.sum([hy.expression(0.01), *(w * q**2 for w, q in zip(weights, state, strict=False))])
    pull = [w * q / size for w, q in zip(weights, state, strict=False)]

    def tangent(v: list) -> list:
        along = 2 * hy.sum([a * b for a, b in zip(pull, v, strict=False)])
        kicks = [a * along - w * b / size for a, w, b in zip(pull, weights, v, strict=False)]
        return [v[3] + v[1] / 2, v[4] - v[0] / 2, v[5], kicks[0] + v[4] / 2, kicks[1] - v[3] / 2, kicks[2]]

    return [px + y / 2, py - x / 2, pz, py / 2 - pull[0], -px / 2 - pull[1], -pull[2]], tangent


def hydrogen(state: list) -> Equations:
    x, y, px, py = state
    square = x**2 + y**2
    cube = square**-1.5

    def tangent(v: list) -> list:
        along = 3 * (x * v[0] + y * v[1]) / square
        return [v[2], v[3], cube * (x * along - v[0]) - (0.06 * x**-4 + 0.1) * v[0], cube * (y * along - v[1])]

    return [px, py, 0.02 * x**-3 - 0.1 * x - cube * x, -cube * y], tangent


@hamiltonian
def oscillators(*state: Any) -> Any:
    x, y, z = state[:3]
    return hy.sum([w / 2 * part**2 for w, part in zip(2 * FREQUENCIES, state, strict=True)]) + x**2 * (y + z)


def rotors(state: list) -> Equations:
    n = len(state) // 2

    def gaps(u: list) -> list:
        return [u[i] - u[i - 1] for i in range(n)]

    def net(torques: list) -> list:
        return [torques[(i + 1) % n] - torques[i] for i in range(n)]

    def tangent(v: list) -> list:
        return v[n:] + net([hy.cos(angle) * gap for angle, gap in zip(gaps(state[:n]), gaps(v[:n]), strict=True)])

    return state[n:] + net(list(map(hy.sin, gaps(state[:n])))), tangent


EQUATIONS = {f.__name__: f for f in (henon_heiles, chain, lorenz63, lorenz96)}
EQUATIONS |= {f.__name__: f for f in (double_pendulum, rotating_bar, hydrogen, oscillators, rotors)}


def integrator(case: Case, setting: Setting, vectors: int) -> Any:
    """An integrator whose state, in each lane, is the orbit's and then `vectors` tangent vectors, one after another."""
    names = [[hy.expression(f"x{j}_{i:04}") for i in range(case.problem.size)] for j in range(vectors + 1)]
    field, tangent = EQUATIONS[case.problem.name](names[0])
    rates = [field, *map(tangent, names[1:])]
    system = [pair for row in zip(names, rates, strict=True) for pair in zip(*row, strict=True)]
    options = {"tol": setting.step, "compact_mode": setting.method == "compact", "fast_math": True}
    options["force_avx512"] = True  # where the processor has it
    if setting.lanes == 1:
        return hy.taylor_adaptive(system, np.zeros(len(system)), **options)
    return hy.taylor_adaptive_batch(system, np.zeros((len(system), setting.lanes)), **options)


def one_orbit(case: Case, taylor: Any, x0: np.ndarray, t: float) -> Outcome:
    size, count = case.problem.size, round(t / case.tau)
    state, rows = taylor.state[:size], taylor.state[size:].reshape(case.k, size)
    state[:], rows[:] = x0[0], first_rows(case)
    states, growth, columns = np.empty((count, size)), np.empty((count, case.k)), rows.T
    for i in range(count):
        taylor.propagate_for(case.tau)
        states[i] = state
        factors, reflectors, _, _ = dgeqrf(columns, overwrite_a=True)  # both calls work in the integrator's memory
        growth[i] = factors.diagonal()
        dorgqr(factors, reflectors, overwrite_a=True)
    return Outcome(np.log(np.abs(growth)).sum(axis=0)[None] / t, lambda: states[None])


def vectors_in_lanes(case: Case, taylor: Any, x0: np.ndarray, t: float) -> Outcome:
    size, count, lanes = case.problem.size, round(t / case.tau), taylor.batch_size
    state, shares = taylor.state[:size], taylor.state[size:].reshape(-1, size, lanes).transpose(0, 2, 1)
    states, growth, rows, x = np.empty((count, size)), np.empty((count, case.k)), first_rows(case), x0[0]
    for i in range(count):
        state[:], shares[:] = x[:, None], rows.reshape(shares.shape)  # each lane steps by itself, so rejoin them
        taylor.propagate_for(case.tau)
        x = states[i] = state[:, 0].copy()
        factors, reflectors, _, _ = dgeqrf(shares.reshape(case.k, size).T)
        growth[i] = factors.diagonal()
        rows = dorgqr(factors, reflectors, overwrite_a=True)[0].T
    return Outcome(np.log(np.abs(growth)).sum(axis=0)[None] / t, lambda: states[None])


def orbits_in_lanes(case: Case, taylor: Any, x0: np.ndarray, t: float) -> Outcome:
    size, count, lanes, state = case.problem.size, round(t / case.tau), taylor.batch_size, taylor.state
    padded = np.resize(x0, (-(-len(x0) // lanes) * lanes, size))
    everything = np.empty((len(state), len(padded)))
    rows = everything[size:].reshape(case.k, size, -1)
    everything[:size], rows[:] = padded.T, first_rows(case)[..., None]
    batches = np.split(everything, len(padded) // lanes, axis=1)
    states, growth = np.empty((count, size, len(padded))), np.zeros((case.k, len(padded)))
    for i in range(count):
        for batch in batches:
            state[:] = batch
            taylor.propagate_for(case.tau)
            batch[:] = state
        states[i] = everything[:size]
        for j, row in enumerate(rows):  # modified Gram-Schmidt, for all orbits at once
            norm = np.sqrt(np.einsum("io,io->o", row, row))
            growth[j] += np.log(norm)
            row /= norm
            rows[j + 1 :] -= np.einsum("jio,io->jo", rows[j + 1 :], row)[:, None] * row
    return Outcome(growth.T[: len(x0)] / t, lambda: states.transpose(2, 0, 1)[: len(x0)])


def first_rows(case: Case) -> np.ndarray:
    return np.linalg.qr(np.random.default_rng(1).normal(size=(case.problem.size, case.k)))[0].T


def prepare(case: Case, setting: Setting, orbits: int) -> Run:
    if case.orbits > 1:
        return partial(orbits_in_lanes, case, integrator(case, setting, case.k))
    if setting.lanes > 1:
        return partial(vectors_in_lanes, case, integrator(case, setting, case.k // setting.lanes))
    loop = with_lyapynov if setting.method == "lyapynov" else ginelli if case.clvs else one_orbit
    return partial(loop, case, integrator(case, setting, case.k))
