"""Bounded least squares by a projected quasi-Newton iteration, with one pass for each step.

The iteration keeps a model of the Hessian AᵀA + λI, minimises the model within the bounds, and measures the gradient
at that point. As in L-BFGS-B (Byrd, Lu, Nocedal and Zhu, 1995), the model takes in the last few steps. Unlike there,
it begins with the Hessian's leading eigenvectors, which two passes with a block of vectors find, and the line search
is exact at no cost. So once the bounds that hold have been found, the steps are those of preconditioned conjugate
gradients.
"""
