"""Decompositions, truncation, functions of matrices and Krylov solvers, on labelled tensors."""
