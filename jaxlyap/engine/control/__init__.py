"""Choosing the steps, and checking that a run can be trusted."""
