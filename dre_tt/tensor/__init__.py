"""Low-rank matrices and tensors. Nothing here knows of control."""
