"""From size n to a small equation: the standard form, a rational Krylov basis, and the search for its size."""
