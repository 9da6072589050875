"""From size n to a small equation: the standard form, its projection, and the loop that adapts the basis."""
