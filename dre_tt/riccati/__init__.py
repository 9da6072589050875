"""All that has the size of a basis: the small Riccati equation, its maps, and a stepper for each time scheme.

Time runs backwards here, as the time to go. Nothing knows of sparse matrices or of `Problem`.
"""
