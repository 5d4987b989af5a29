"""Solvers for the convex models that the methods build."""
