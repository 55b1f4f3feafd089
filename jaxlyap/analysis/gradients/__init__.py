"""Derivatives of long-time exponents: `sensitivity`, `fit` and their estimators."""
