"""The command line and the table of a sweep over seeded families of problems."""

from collections import Counter

import jax

import jaxscp as scp

from .timing import Table, once, parser


def run_sweep(name, description, run_family, *, families, quick_families, members):
    """The verdicts that were given. Each result of `run_family` starts with a verdict and a solution."""
    arguments = parser(description)
    arguments.add_argument("--seeds", type=int, nargs=2, default=(0, families), help="the range of families")
    options = arguments.parse_args()
    table = Table(name, "seed", "family", "solved", "most steps", "s", "others")
    totals = {"float64": Counter(), "float32": Counter()}
    for seed in range(quick_families) if options.quick else range(*options.seeds):
        (family, results), seconds = once(lambda seed=seed: (*run_family(seed, members),))
        totals[family.dtype.__name__].update(verdict for verdict, *_ in results)
        others = [
            f"{i}:{verdict}:{scp.Status(int(solution.status)).name}"
            for i, (verdict, solution, *_) in enumerate(results)
            if verdict != "solved"
        ]
        most = max(solution.stats.steps for _, solution, *_ in results)
        table.row(seed, family, len(results) - len(others), most, seconds, " ".join(others))
        jax.clear_caches()
    print({dtype: dict(counts) for dtype, counts in totals.items()})
    return set().union(*totals.values())
