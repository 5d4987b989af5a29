"""The compiled pieces of a driven program. They compile side by side, and equal ones only once."""

import hashlib
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any

import jax

from ..numerics.trees import is_traced
from .devices import default_device
from .executable import COMPILER
from .settings import is_eager
from .waiting import waiting_for

# By a digest of their text. An executable is forgotten with the last piece that uses it.
_EXECUTABLES: weakref.WeakValueDictionary[Any, Future[Any]] = weakref.WeakValueDictionary()


class Piece:
    """A function of arrays of these `types`. `name` tells a waiting user what it is."""

    def __init__(self, function: Callable[..., list[Any]], types: Sequence[Any], name: str):
        # With every input in its text, equal texts are equal functions.
        self._jitted = jax.jit(lambda *inputs: function(*inputs), keep_unused=True)
        self._types = types
        self._activity = f"compiling {name}"
        self._compiling: Future[Any] | None = None
        self._executable: Any = None

    def prepare(self) -> Future[Any]:
        """Start compiling, unless another piece has the same program."""
        if self._compiling is None:
            with waiting_for(self._activity):
                lowered = self._jitted.lower(*self._types)
                text = lowered.as_text()
            # The text does not show which Python function a callback calls.
            digest = object() if "callback" in text else hashlib.sha256(text.encode()).digest()
            key = digest, default_device()
            self._compiling = _EXECUTABLES.get(key) or COMPILER.submit(lowered.compile)
            _EXECUTABLES[key] = self._compiling
        return self._compiling

    def __call__(self, *inputs: Any) -> list[Any]:
        if not is_eager() and is_traced(inputs):
            # JAX differentiates this piece. An equal program may have another derivative rule.
            with waiting_for("compiling the derivative"):
                return self._jitted(*inputs)
        if self._executable is None:
            jax.block_until_ready(inputs)
            with waiting_for(self._activity):
                self._executable = self.prepare().result()
        return self._executable(*inputs)
