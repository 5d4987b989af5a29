"""Sparse symmetric matrices: their values from a few products, and their factorisation."""
