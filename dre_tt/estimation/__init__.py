"""States from recorded data: the filter, the smoother and the likelihood."""
