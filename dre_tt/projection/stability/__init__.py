"""Modes that do not decay, and the proof that a closed loop has none.

`hidden_modes` decides what is needed. `dissipation` has the cheap proofs, and `mode_search` the random test for all
other plants.
"""
