"""Block conjugate gradients: many vectors in each pass, because a read costs the same for one vector or a hundred.

Random columns fill the block beside the columns of b. All columns share one Krylov space, which takes in the largest
singular values a block at a time, and so acts as a preconditioner (Chen, Huber, Lin and Zaid, "Preconditioning without
a preconditioner"). The random columns are also probes: their residuals vanish only when every direction has been met.

A new direction that enters the block may lie in a null space, which would spoil the minimum norm. So a matrix that
proves to be singular is handed to `lsqr`.
"""
