"""A constant equation in continuous time.

`doubling` finds the solution at a few checkpoints, by which a basis is judged. `dense_output` then finds the gain at
all times.
"""
