"""Lyapunov exponents: long-time, windowed and instantaneous, and their error bars."""
