"""The projection method: a rational Krylov basis, and the small equation solved on it."""
