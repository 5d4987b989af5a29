"""The primal-dual interior method: the default for problems whose structure is found."""

from .method import Interior

__all__ = ["Interior"]
