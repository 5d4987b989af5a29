"""Rerun every published figure. Tables and plots go to `benchmarks/results/`."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .timing import RESULTS, parser

SELF_CONTAINED = [
    "recovery",
    "speed",
    "real_data",
    "applications",
    "derivatives",
    "training",
    "layers",
    "receding_horizon",
    "conic",
    "completion",
    "dc",
    "lq",
    "structured",
    "batches",
    "fits",
    "first_call",
    "counts",
]


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--data", type=Path, help="the folder of outside data; see docs/benchmarks.md")
    arguments.add_argument("names", nargs="*", help=f"run only these of: {', '.join(SELF_CONTAINED)}")
    options = arguments.parse_args()
    commands = [[name] for name in options.names or SELF_CONTAINED]
    if not options.quick and not options.names:
        commands += [
            ["recovery", "--methods"],
            ["completion", "--large"],
            ["conic", "--schedules"],
            ["conic", "--rows"],
            ["sweep"],
            ["units"],
            ["expressions"],
            ["sizes"],
            ["structured", "--growth"],
            ["structured", "--everyday"],
            ["structured", "--dense"],
            ["structured", "--models"],
            ["structured", "--cops"],
            ["cutest"],
            ["batches", "--counts"],
        ]
    if options.data:
        commands += [
            ["hock_schittkowski", options.data / "hock_schittkowski.json"],
            ["structured", "--maros", options.data / "maros_meszaros"],
            ["structured", "--pglib", options.data / "pglib"],
            ["fits", "--nist", options.data / "nist"],
            ["waiting", options.data / "pglib"],
            ["hock_schittkowski", options.data / "hock_schittkowski.json", "--starts"],
            ["structured", "--sdplib", options.data / "sdplib"],
            ["completion", "--jester", options.data / "jester5k.tsv.gz"],
            ["completion", "--movielens", options.data / "movielens_small.csv.gz"],
            ["hock_schittkowski", options.data / "hock_schittkowski.json", "--first-order"],
        ]
    # Each runs in its own process, so that none inherits another's compiled programs or memory.
    quick = ["--quick"] if options.quick else []
    lines = [[sys.executable, "-m", f"benchmarks.{name}", *rest, *quick] for name, *rest in commands]
    # The quick mode checks answers and publishes no time, so two may run at once.
    with ThreadPoolExecutor(2 if options.quick else 1) as pool:
        codes = list(pool.map(subprocess.call, lines))
    failed = [name for (name, *_), code in zip(commands, codes, strict=True) if code]
    tables = sorted(path for path in RESULTS.glob("*.md") if path.name != "README.md")
    (RESULTS / "README.md").write_text("".join(f"## {path.stem}\n\n{path.read_text()}\n" for path in tables))
    if failed:
        raise SystemExit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
