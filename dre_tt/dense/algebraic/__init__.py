"""The algebraic equation of the infinite horizon.

`solver` finds its stabilising solution, with `extended_precision` for a small equation that loses its digits.
`obstacles` says why there is none.
"""
