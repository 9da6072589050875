"""All that has the size n.

`pencil` says what the methods may ask of A and E. `matrices` and `descriptor` provide it, for a regular and a singular
E, with `constraints` and `staircase` for the latter. `shifted` solves with σE − A through one of the `solvers`:
`automatic`, `direct`, `cholesky`, `multigrid` or `petsc`. `basis` holds a Galerkin basis, and `parts`, `units` and
`balance` scale the states.
"""
