"""The methods that solve for many ridges at once, and choose among them by generalised cross-validation.

`factored.py` takes every ridge from one factor of A, and `tall.py` and `wide.py` refine those xs for each shape of A.
`iterative.py` takes every ridge from conjugate gradients that share their passes.

Both methods put forward the x of the best ridge as their candidate, with the whole path attached.
"""
