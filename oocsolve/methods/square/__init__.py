"""The methods that factor a square A itself into scratch, and refine x against the original: LU and Cholesky."""
