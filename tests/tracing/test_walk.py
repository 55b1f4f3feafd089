"""There is one walk through a program, and one way for a pass to decline."""

import ast
import importlib
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxlyap as jl
from jaxlyap import tracing
from jaxlyap.tracing import Followed, Program, dependence, jacobian_product, switched
from jaxlyap.tracing.interpret import Walker
from jaxlyap.tracing.primitives import CALLS, bind
from tests.tracing.functions import FUNCTIONS, X

FOLDER = Path(tracing.__file__).parent
SOURCES = {path.relative_to(FOLDER).as_posix(): path.read_text(encoding="utf-8") for path in FOLDER.rglob("*.py")}


def files_with(pattern):
    return {name for name, text in SOURCES.items() if re.search(pattern, text)}


def test_only_the_walk_evaluates_a_program_opens_control_flow_or_folds():
    assert files_with(r"\.constvars") == {"interpret.py", "identity.py"}  # which prints a program, and runs nothing
    inner = r"""params\["(jaxpr|call_jaxpr|branches|body_jaxpr|cond_jaxpr)"\]|\b(scan|while)_parts\(|CALLS\["""
    assert files_with(inner) == {"interpret.py", "primitives.py"}
    assert files_with(r"FOLDS\[") == {"interpret.py"}


def test_only_three_places_catch_any_exception():
    """One warns of a bug. The others call nothing but JAX on a user's derivative rule, which may raise anything."""
    broad = [
        name
        for name, text in sorted(SOURCES.items())
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Name) and node.id in ("Exception", "BaseException")
    ]
    assert broad == ["derivatives/mending.py", "fallback.py", "fallback.py", "identity.py"]  # and `Declined`'s base


class Entering(Walker):
    entered = (*CALLS, "cond", "scan")

    def rule(self, eqn, operands):
        assert eqn.primitive.name not in self.entered
        return bind(eqn, operands)


@pytest.mark.parametrize("case", FUNCTIONS)
def test_a_pass_that_enters_everything_sees_only_ordinary_equations(case):
    f = FUNCTIONS[case]
    both = jax.jit(lambda x: (Entering().call(f, [x], [x])[0], f(x)))
    for x in (X, -X):
        np.testing.assert_allclose(*both(x), rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize(
    "enclose",
    [
        jax.jit,
        jax.checkpoint,
        lambda f: lambda x: lax.cond(True, f, jnp.sin, x),
        lambda f: lambda x: lax.map(f, x),
        lambda f: lambda x: lax.scan(lambda _, row: (None, jax.jit(f)(row)), None, x, reverse=True)[1],
    ],
    ids=["jit", "checkpoint", "cond", "map", "reversed scan"],
)
def test_a_switch_is_held_inside_control_flow(enclose):
    f = enclose(abs)
    held = jax.jit(lambda x: switched(f, [x], Followed(), switched(f, [-x], Followed())[1].modes)[0])
    np.testing.assert_array_equal(held(X), -abs(X))


def broken(*_):
    raise KeyError("unforeseen")


def break_(monkeypatch, module, name):
    monkeypatch.setattr(importlib.import_module(f"jaxlyap.tracing.{module}"), name, broken)


def test_a_bug_that_costs_only_speed_is_a_warning(monkeypatch):
    break_(monkeypatch, "derivatives.dependence", "_propagate")
    with pytest.warns(RuntimeWarning, match="A bug in jaxlyap.*dependence.*unforeseen"):
        assert dependence(jnp.sin, X, np.arange(6)) is None


def test_a_bug_in_a_check_of_indices_is_raised(monkeypatch):
    break_(monkeypatch, "bounds", "_outside")
    data = jnp.arange(7.0)
    with pytest.raises(KeyError, match="unforeseen"):
        jl.spectrum(jl.Map(lambda x: 0.123 * x[np.array([1, 0, 0])]), np.ones(3), 2)
    with pytest.raises(KeyError, match="unforeseen"):
        jl.spectrum(jl.Map(lambda n, x: 0.123 * data[n] * x, driven=True), 1.0, 2)


def through_a_reference(x):
    reference = jax.new_ref(x)
    reference[1] += x[0]
    return reference[...]


@pytest.mark.parametrize(
    ("f", "is_shared"), [(lambda x: x + jnp.cumsum(x[:0]).sum(), True), (through_a_reference, False)]
)
def test_an_odd_function_is_taken_or_declined_without_a_warning(f, is_shared, caplog):
    caplog.set_level("DEBUG", "jaxlyap.tracing")
    w = jax.ShapeDtypeStruct((6, 20_000), float)
    found = jax.eval_shape(lambda x, w: jacobian_product(lambda x: jnp.sin(f(x) - x[:, None]).sum(1), x, w), X, w)
    assert (found is not None) == is_shared
    assert ("Going on without a shared Jacobian" in caplog.text) != is_shared


def test_a_branch_that_guards_a_solve_stays_a_branch():
    """The matrix is singular here, so a gradient through both branches would be NaN."""
    f = Program(lambda x: lax.cond(x[0] > 0, lambda: jnp.linalg.solve(jnp.diag(x), x).sum(), lambda: x.sum()), X[:2])
    slope = jax.jit(jax.grad(lambda x: switched(f, [x], Followed())[0]))
    np.testing.assert_array_equal(slope(np.array([-1.0, 0.0])), [1, 1])
