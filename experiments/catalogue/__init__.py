"""Default calls on systems from the literature, judged by exact properties and by SciPy."""
