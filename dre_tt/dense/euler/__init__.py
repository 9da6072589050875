"""Implicit Euler, the time scheme of the paper.

`stepping` goes over the grid, and `step_equation` solves the algebraic equation of one step.
"""
