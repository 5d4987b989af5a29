"""A photograph from 35% of its pixels with impulse noise, and sparse logistic fitting beside CVXPY."""

import cvxpy as cp
import jax
import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_breast_cancer, load_sample_image

import jaxscp as scp

from .timing import RESULTS, Table, once, parser, require, timed


def photograph(stride):
    image = load_sample_image("flower.jpg").mean(axis=2)[::stride, ::stride] / 255
    rng = np.random.default_rng(0)
    kept = np.sort(rng.choice(image.size, int(0.35 * image.size), replace=False))
    clean = image.ravel()[kept]
    impulses = rng.random(kept.size) < 0.05
    b = np.where(impulses, rng.integers(0, 2, kept.size), clean + 0.01 * rng.standard_normal(kept.size))

    def pixels(coefficients):
        return jax.scipy.fft.idctn(coefficients, norm="ortho")

    def sample(coefficients):
        return pixels(coefficients).ravel()[kept]

    gamma, noise = 0.1, b - clean
    table = Table("photograph", "size", "loss", "PSNR dB", "steps", "s with compilation")
    shown = np.zeros(image.size)
    shown[kept] = b
    pictures = {"original": image, "measured": shown.reshape(image.shape)}
    for loss, delta in (("squares", noise @ noise / 2), ("lorentzian", np.log1p((noise / gamma) ** 2).sum())):
        solution, seconds = once(
            lambda: scp.models.sparse_recovery(
                sample, b, delta, loss=loss, gamma=gamma, x_shape=image.shape, tol=1e-3
            )
        )
        pictures[loss] = np.asarray(pixels(solution.x))
        psnr = -10 * np.log10(np.mean((pictures[loss] - image) ** 2))
        table.row("×".join(map(str, image.shape)), loss, psnr, solution.stats.steps, seconds)
    figure, axes = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    for panel, (title, picture) in zip(axes.flat, pictures.items(), strict=True):
        panel.imshow(picture, cmap="gray", vmin=0, vmax=1)
        panel.set(title=title, xticks=[], yticks=[])
    figure.savefig(RESULTS / "photograph.png", dpi=80)


def logistic():
    A, labels = load_breast_cancer(return_X_y=True)
    A, b = (A - A.mean(axis=0)) / A.std(axis=0), 2 * labels - 1
    table = Table("logistic", "delta", "nonzeros", "objective", "gap to CVXPY", "ms", "Clarabel ms")
    for delta in (30, 60, 120):
        solution, ours, _ = timed(lambda: scp.models.sparse_recovery(A, b, delta, loss="logistic"))
        x = cp.Variable(A.shape[1])
        peer = cp.Problem(cp.Minimize(cp.norm1(x)), [cp.sum(cp.logistic(-cp.multiply(b, A @ x))) <= delta])
        gap = abs(
            float(solution.objective) / peer.solve(solver=cp.CLARABEL, tol_feas=1e-10, tol_gap_rel=1e-10) - 1
        )
        require(gap <= 1e-6, "the logistic fit differs from CVXPY's")
        table.row(
            delta,
            np.count_nonzero(solution.x),
            float(solution.objective),
            gap,
            1e3 * ours,
            1e3 * peer.solver_stats.solve_time,
        )


def main():
    photograph(8 if parser(__doc__).parse_args().quick else 1)
    logistic()


if __name__ == "__main__":
    main()
