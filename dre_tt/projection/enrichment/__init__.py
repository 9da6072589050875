"""The ways to enlarge a basis. `base` says what each must do.

`krylov` serves a constant plant, and chooses its `poles` against the `residual`. `chandrasekhar` takes over where the
plant oscillates. `residual_directions` serves a plant that varies, and `responses` a weight of high rank.
"""
