"""LSQR (Paige and Saunders, 1982) at one pass an iteration, and with no vector of length n.

The bidiagonalisation's left vector is always u = c·b − A·p for a number c and a vector p of length d. Keeping
those in its place lets one read of a group give both u_g and its share of Aᴴu, so there is no scratch file,
a checkpoint is small, and a cluster's workers hold no state.
"""
