"""Timing and tables shared by the benchmarks."""

import argparse
import gc
import time
from pathlib import Path

import jax
import numpy as np

RESULTS = Path(__file__).parent / "results"


def parser(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="small sizes: checks answers, not speed")
    return parser


def once(function):
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def timed(function, repeats=5):
    """The result, the median time of a call, and how much longer the first call took."""
    result, first = once(function)
    median = float(np.median([once(function)[1] for _ in range(repeats)]))
    return result, median, max(first - median, 0.0)


def in_turns(*functions, seconds=1.0):
    """Each function's median time. Taking turns exposes all to the same drift in the machine's speed."""

    def median(function):
        # A turn must outlast the last function's spinning BLAS threads and its hold on the cache.
        times = [once(function)[1]]
        while sum(times) < seconds:
            times.append(once(function)[1])
        return np.median(times)

    return np.median([[median(function) for function in functions] for _ in range(3)], axis=0)


class Table:
    """A Markdown table that prints each row as it arrives and is saved under `results/`."""

    def __init__(self, name, *columns):
        RESULTS.mkdir(exist_ok=True)
        self.path = RESULTS / f"{name}.md"
        self.path.write_text("")
        print(f"\n{name}")
        self.row(*columns)
        self.row(*["---"] * len(columns))

    def row(self, *cells):
        line = "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |"
        print(line, flush=True)
        with self.path.open("a") as file:
            print(line, file=file)


def require(holds, failure):
    if not holds:
        raise SystemExit(f"Check failed: {failure}.")


def peak_megabytes():
    """This process's peak memory, on Linux. `getrusage` would include the parent's."""
    status = Path("/proc/self/status")
    return int(status.read_text().split("VmHWM:")[1].split()[0]) // 1024 if status.exists() else None


def release_programs_if_crowded():
    """Each live kernel takes a few memory maps, and Linux gives a process 65,530. XLA crashes without one."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()
