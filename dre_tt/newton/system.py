"""The two names with which programs write an inner solver of their own."""

from ..spacetime.inner import InnerResult, InnerSolver

__all__ = ["InnerResult", "InnerSolver"]
