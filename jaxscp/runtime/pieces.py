"""The compiled pieces of a driven program. They compile side by side, and equal ones only once."""

import hashlib
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from functools import cache
from typing import Any

import jax

from ..numerics.trees import is_traced
from .cache import PROGRAMS
from .devices import default_device
from .executable import COMPILER
from .settings import is_eager
from .waiting import waiting_for


class Piece:
    """A function of arrays of these `types`. `name` tells a waiting user what it is."""

    def __init__(self, function: Callable[..., list[Any]], types: Sequence[Any], name: str):
        self._function = function
        self._jitted = self._new_jit()
        self._types = types
        self._activity = f"compiling {name}"
        self._key: Any = None

    def prepare(self) -> Future[Any]:
        """Start compiling, unless another piece has the same program.

        Only the cache keeps it, since JAX's own caches may keep a piece for ever.
        """

        @cache
        def lowered() -> Any:
            # JAX keeps an executable for as long as the function that it was lowered from.
            with waiting_for(self._activity):
                return self._new_jit().lower(*self._types)

        if self._key is None:
            text = lowered().as_text()
            # The text does not show which Python function a callback calls.
            digest = object() if "callback" in text else hashlib.sha256(text.encode()).digest()
            self._equations = text.count("\n")
            self._key = digest, default_device()
        return PROGRAMS.get(self._key, lambda: (COMPILER.submit(lowered().compile), self._equations))

    def _new_jit(self) -> Any:
        # With every input in its text, equal texts are equal functions.
        function = self._function
        return jax.jit(lambda *inputs: function(*inputs), keep_unused=True)

    def __call__(self, *inputs: Any) -> list[Any]:
        if not is_eager() and is_traced(inputs):
            # JAX differentiates this piece. An equal program may have another derivative rule.
            with waiting_for("compiling the derivative"):
                return self._jitted(*inputs)
        if not (compiling := self.prepare()).done():
            jax.block_until_ready(inputs)
            with waiting_for(self._activity):
                compiling.result()
        return compiling.result()(*inputs)
