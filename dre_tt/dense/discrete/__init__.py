"""Equations in discrete time.

`recursion` takes one step after another, and `doubling` many equal steps at once, with `chandrasekhar` for the gain of
each. `zero_order_hold` turns a continuous equation with held inputs into a discrete one.
"""
