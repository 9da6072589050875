"""An equation in continuous time whose matrices vary, solved on panels on which the solution is one polynomial.

`panels` has the error estimate that the three solvers share. `prefix_scan` takes a small equation that is not stiff,
`doubling` a small one that is, and `radau` a large one, with `collocation` for each panel. `lyapunov_maps` gives the
maps of an equation without inputs.
"""
