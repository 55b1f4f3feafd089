"""Derivatives of long-time exponents: `sensitivity`, `fit` and their estimators.

Both functions set up a `Call`, which asks an `Estimator` for the gradient at some theta. The estimator gets its orbits
from a `Sampler`, which runs the ensembles of a `Family`. Those two never change.

A tuned number here whose comment gives no derivation is a choice, and no theory fixes it. The tests and
`python -m experiments.gradients` check those choices together, on gradients that are known.
"""
