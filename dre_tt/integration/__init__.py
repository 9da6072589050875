"""A large linear system with a feedback of low rank, integrated in time.

The filter, the simulation and the feed-forward share it.

`integrator` repeats runs until two agree, and `collocation` takes their steps. `signal` holds what drives a system, and
`constrained` adds the part of the state that a singular E fixes.
"""
