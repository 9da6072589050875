"""Simulation of a linear regulator on its own plant.

`simulate` checks the arguments and runs the closed loop. A large plant is first tried `on_a_basis`.
"""
