"""The problem without its weights and the user's units, as both methods work on it.

Read `form` first. `plant` holds the matrices that count, `nominal` a constant plant that stands for one that varies,
and `penalty` finds nodes that a huge diagonal entry holds fixed. `galerkin` projects the form on a basis.
"""
