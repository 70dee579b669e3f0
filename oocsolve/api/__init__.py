"""The public functions: solve, plan, convert, iterate and diagnose."""
