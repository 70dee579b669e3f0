"""An iteration on the 16-bit working copy Ã of A, with iterative refinement against the original.

Each round measures x on the exact data, and has the iteration solve for a correction on Ã, as far as the rounding of Ã
allows. That is about four digits, so three rounds reach the usual tolerance. Only an exact pass can accept x.

Moves along the rows of Ã leave the row space of A, so x has the smallest norm only if A has full rank. The
probe must therefore show that σ_min is far above the rounding errors. If it does not, or if a round gains too
little, the same method takes over on the exact data.
"""
