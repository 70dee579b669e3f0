"""The arithmetic that methods share: LAPACK, factors, passes over A, and the acceptance test."""
