"""The public functions: solve, plan, convert, iterate and diagnose."""

from oocsolve.api.solving import plan, solve

__all__ = ["plan", "solve"]
