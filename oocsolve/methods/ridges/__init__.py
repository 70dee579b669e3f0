"""The methods that solve for many ridges at once, and choose among them by generalised cross-validation.

`factored.py` takes every ridge from one factor of A, and `iterative.py` from conjugate gradients that share their
passes. Both put forward the x of the best ridge as their candidate, with the whole path attached.
"""
