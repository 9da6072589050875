"""The solution operator of a Riccati equation over a span of time.

`riccati_map` defines it and composes two. `gauss` finds it for a short span, and `flow` doubles that up to any span,
with the help of `growing_modes`. `fixed_point` doubles it to infinity, and `two_point` solves a boundary value problem
with such maps.
"""
