"""Starts for an ℓ1 norm and one function of Ax: working sets and active sets."""
