"""Decoding beside the ℓ1 linear programme, SVMs under flipped labels, and admission control."""

import itertools

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import linprog
from sklearn.datasets import load_breast_cancer
from sklearn.svm import SVC

import jaxscp as scp

from .timing import RESULTS, Table, once, parser, require


def corrupted_code(share, seed, rows=256, columns=128):
    rng = np.random.default_rng(seed)
    C, x = rng.standard_normal((rows, columns)), rng.standard_normal(columns)
    c, count = C @ x, round(share * rows)
    c[rng.choice(rows, count, replace=False)] += c.std() * rng.standard_normal(count)
    return C, c, x


def l1_decode(C, c):
    """By the dual programme, which HiGHS solves faster than the primal."""
    return -linprog(-c, A_eq=C.T, b_eq=np.zeros(C.shape[1]), bounds=(-1, 1)).eqlin.marginals


def decoding_trials(decode, share, trials):
    """The share recovered to 1e-3, and the median time."""
    decode(*corrupted_code(share, 0)[:2])
    results = []
    for seed in range(trials):
        C, c, x = corrupted_code(share, seed)
        found, seconds = once(lambda: decode(C, c))
        results.append((np.linalg.norm(found - x) <= 1e-3 * np.linalg.norm(x), seconds))
    return np.mean(results, axis=0)[0], 1e3 * np.median(results, axis=0)[1]


def decoding(quick):
    def by(method):
        return lambda C, c: scp.models.lq_decode(C, c, method=method, throw=False).x

    decoders = {"default": (by(None), 100), "ℓ1 by HiGHS": (l1_decode, 100)}
    if not quick:
        decoders |= {
            f"SSQP {move}": (by(scp.SSQP(move)), count)
            for move, count in (("projected", 100), ("trust", 1), ("exact", 1))
        }
    table = Table("decoding", "decoder", "trials", "recovered", "ms")
    for name, (decode, trials) in decoders.items():
        table.row(name, 3 if quick else trials, *decoding_trials(decode, 0.25, 3 if quick else trials))
    if quick:
        return
    shares = np.arange(0.1, 0.42, 0.03)
    figure, panel = plt.subplots(figsize=(5, 3.2), layout="constrained")
    for name, decode in (("q = 0.5", by(None)), ("ℓ1", l1_decode)):
        panel.plot(shares, [decoding_trials(decode, share, 10)[0] for share in shares], "o-", label=name)
    panel.set(xlabel="share of entries corrupted", ylabel="share recovered")
    panel.legend()
    figure.savefig(RESULTS / "decoding.png", dpi=90)


def svm(splits):
    features, labels = load_breast_cancer(return_X_y=True)
    table = Table(
        "svm", "labels flipped", "q = 0.5", "q = 1", "scikit-learn", "largest gap to CVXPY at q = 1"
    )
    for share in (0, 0.1, 0.2):
        results = []
        for seed in range(splits):
            rng = np.random.default_rng(seed)
            train, test = np.split(rng.permutation(labels.size), [400])
            scaled = (features - features[train].mean(axis=0)) / features[train].std(axis=0)
            noisy = labels[train] ^ (rng.random(400) < share)
            models = [
                *(scp.models.lq_svm(scaled[train], noisy, q) for q in (0.5, 1)),
                SVC(kernel="linear").fit(scaled[train], noisy),
            ]
            w, bias = cp.Variable(30), cp.Variable()
            hinges = cp.pos(1 - cp.multiply(2 * noisy - 1, scaled[train] @ w + bias))
            gap = abs(
                models[1].objective
                / cp.Problem(cp.Minimize(cp.sum(hinges) + cp.sum_squares(w) / 2)).solve(solver=cp.CLARABEL)
                - 1
            )
            require(gap <= 1e-4, "the SVM's objective differs from CVXPY's")
            results.append([*(np.mean(model.predict(scaled[test]) == labels[test]) for model in models), gap])
        table.row(f"{share:.0%}", *np.mean(results, axis=0)[:3], np.max(results, axis=0)[3])


def network(links, seed):
    """Links of up to 400 m in a 2 km square: gains, noise in watts, a 2 dB target, and budgets."""
    rng = np.random.default_rng(seed)
    senders = rng.uniform(0, 2000, (links, 2))
    offsets = rng.uniform(10, 400, links) * np.exp(2j * np.pi * rng.random(links))
    gains = np.linalg.norm((senders + np.c_[offsets.real, offsets.imag])[:, None] - senders, axis=2) ** -4.0
    return gains, 1e-12, 10**0.2, rng.uniform(2, 10, links) * 10**0.2 * 1e-12 / np.diag(gains)


def most_links(gains, noise, target, budgets):
    for count in range(len(gains), 0, -1):
        for chosen in map(list, itertools.combinations(range(len(gains)), count)):
            own = gains[np.ix_(chosen, chosen)]
            powers = np.linalg.solve(np.diag(np.diag(own)) * (1 + 1 / target) - own, np.full(count, noise))
            if np.all((powers > 0) & (powers <= budgets[chosen])):
                return count
    return 0


def meets_targets(admission, gains, noise, target, budgets):
    powers, admitted = np.asarray(admission.powers), np.asarray(admission.admitted)
    signal = np.diag(gains) * powers
    ratios = signal / (noise + (gains - np.diag(np.diag(gains))) @ powers)
    return np.all(ratios[admitted] >= target) and np.all(powers <= budgets)


def admission(sizes, trials):
    table = Table("admission", "links", "admitted", "optimum", "share")
    for links in sizes:
        counts = []
        for seed in range(trials):
            data = network(links, seed)
            result = scp.models.admission_control(*data)
            require(meets_targets(result, *data), "an admitted link misses its target")
            counts.append((int(result.admitted.sum()), most_links(*data)))
        found, best = np.mean(counts, axis=0)
        table.row(links, found, best, found / best)


def main():
    quick = parser(__doc__).parse_args().quick
    admission(*(([6], 3) if quick else ([4, 8, 12], 100)))
    svm(1 if quick else 5)
    decoding(quick)


if __name__ == "__main__":
    main()
