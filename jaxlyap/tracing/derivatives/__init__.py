"""Derivatives of traced programs: which elements depend on which, and ways to push tangents through."""
