"""The default method: the small equation of a converged basis, solved over the whole horizon."""
