"""Lyapunov vectors: covariant, backward and forward, with their transients and convergence."""
