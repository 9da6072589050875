"""Sparse solves, projection bases and the small dense Riccati flow."""
