"""Sparse recovery under a bound on the loss: model (5.1) of Yu, Pong and Lu (2021)."""

from .model import recovery_path, sparse_recovery

__all__ = ["recovery_path", "sparse_recovery"]
