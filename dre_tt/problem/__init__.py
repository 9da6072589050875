"""The problem as the user gives it: matrices, weights, and other libraries' systems."""
