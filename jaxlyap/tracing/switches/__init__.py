"""Find the switches in a function, and hold them still.

A comparison, `sign`, `abs`, `max`, `floor` and their like each depend on a whole number, the *mode*, which changes
where a smooth quantity, the *guard*, passes a boundary. With its modes held, the function is smooth, and goes on
smoothly past every boundary. A mode is floor(guard) for a staircase; otherwise it is 0 where guard ≥ 0, and -1 below.

`exp`, `tanh` and their like have *tails*, where they are flat to round-off and give no sign of what lies ahead. The
edges of those have guards too, though their modes change no value.
"""
