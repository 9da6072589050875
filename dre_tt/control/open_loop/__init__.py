"""The optimal input for one initial state, as in section 2 of the paper.

`solver` iterates on the `optimality_system`.
"""
