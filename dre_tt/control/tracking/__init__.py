"""Following a target.

`controller` has `track` and its result. `feedforward` solves for the feed-forward on a small equation, and `adjoint`
has its linear equation.
"""
