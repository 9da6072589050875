"""The small Riccati equation that a projection leaves, and a solver for each time scheme.

Time runs backwards here, as the time to go.

Read `equation`, then `iterate` for what a solver returns, `stepper` for what all solvers share, and `routes` for which
one takes which equation. The solvers lie in `constant`, `varying`, `discrete`, `euler` and `algebraic`, and all build
on `maps`. `square_roots`, `weights` and `eigenbasis` are their linear algebra, and `failures` names the ways in which
they fail. `smoothing` is the Kalman filter and smoother of a record.
"""
