"""Counting the trips of a program's loops, with the settings that a GPU would get."""

import contextlib
from collections import Counter
from unittest import mock

import jax


@contextlib.contextmanager
def as_on_a_gpu():
    """The programs still run here."""
    jax.clear_caches()
    with mock.patch.object(jax, "default_backend", lambda: "gpu"):
        yield
    jax.clear_caches()


def count_trips(function):
    """Its result, and the trips of loops whose length depends on the data, and of those of fixed length.

    Under `vmap` a trip counts once for the whole batch. A loop that is written out has no trips.
    """
    trips, plain = (
        Counter(),
        {name: getattr(jax.lax, name) for name in ("while_loop", "fori_loop", "scan", "map")},
    )

    def counted(kind, body):
        def step(*arguments):
            jax.debug.callback(lambda: trips.update([kind]))
            return body(*arguments)

        return step

    def fixed(body, keywords):
        return body if keywords.get("unroll") is True else counted("fixed", body)

    loops = {
        "while_loop": lambda test, body, first: plain["while_loop"](test, counted("varying", body), first),
        "fori_loop": lambda low, high, body, first, **k: plain["fori_loop"](
            low, high, fixed(body, k), first, **k
        ),
        "scan": lambda body, *rest, **k: plain["scan"](fixed(body, k), *rest, **k),
        "map": lambda body, *rest, **k: plain["map"](fixed(body, k), *rest, **k),
    }
    with as_on_a_gpu(), mock.patch.multiple(jax.lax, **loops):
        result = jax.block_until_ready(function())
        jax.effects_barrier()
    return result, trips["varying"], trips["fixed"]
