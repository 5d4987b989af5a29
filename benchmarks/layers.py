"""Decision-focused learning beside qpax, in float32: the held-out regret, and the time of a training step."""

from functools import partial

from .problems import layers
from .timing import Table, once, parser, require

SMOOTHINGS = (0.01, 0.03, 0.1)


def main():
    quick = parser(__doc__).parse_args().quick
    table = Table("layers", "task", "layer", "smoothing", "regret", "ms a step", "s with compilation")
    for name in ("routes", "portfolio"):
        task, best = getattr(layers, name)(), {}
        cases = [("qpax", kappa, layers.by_qpax(task, kappa)) for kappa in SMOOTHINGS]
        cases += [("jaxscp", each, layers.by_jaxscp(task, smoothing=each)) for each in (*SMOOTHINGS, None)]
        for who, smoothing, layer in cases[1::3] if quick else cases:
            (regret, seconds), whole = once(partial(layers.train, layer, task, 30 if quick else 300))
            table.row(name, who, smoothing, float(regret), 1e3 * float(seconds), whole)
            best[who] = min(best.get(who, regret), regret)
        require(best["jaxscp"] <= 1.1 * best["qpax"], f"the regret on {name} is far above qpax's")


if __name__ == "__main__":
    main()
