"""The default method: Galerkin projection on a basis that grows until the gain has converged.

Read `method`, then `basis_loop`, which projects, solves, estimates the error and enlarges the basis. `enrichment`
chooses the new vectors, and `stability` adds the modes that they would miss. `acceptance` turns the last iterate into a
solution or a failure, with `compression` and `messages`. `without_basis` is a short cut in discrete time.
"""
