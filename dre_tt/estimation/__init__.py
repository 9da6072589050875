"""Estimating the state from noisy outputs.

`kalman` finds the filter as the dual control problem, which `noise` sets up. `observer` runs it, and `records` filters
and smooths recorded data.
"""
