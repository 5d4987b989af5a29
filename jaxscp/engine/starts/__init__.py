"""Starts for problems of a known structure. None claims optimality: the solve that follows checks it."""
