"""Functions of time.

`grid` checks the user's times. `piecewise` holds piecewise polynomials, and `expansion` a matrix that varies, as a
short sum of constant ones. `step_control` is the loop that chooses time steps, and `quadrature` has the nodes of
collocation.
"""
