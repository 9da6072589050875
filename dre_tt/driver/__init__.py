"""The entry points, and what needs both methods.

`solve` has `solve` and `solve_nested`, and `familiar` has `lqr` and its relatives. `newton` runs the paper's method,
with the `starts` and the `verification` that a projection gives it.
"""
