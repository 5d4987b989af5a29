"""Fits, against SciPy and against the textbook's formulas."""

import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.optimize import curve_fit, least_squares

import jaxscp as scp
from jaxscp.models import fit
from jaxscp.models.fitting.losses import LOSSES, shrunken

from ..helpers import assert_close, central_difference

X, START = np.linspace(0, 4, 30), np.array([1.0, 1, 0])
RNG = np.random.default_rng(0)


def decay(b, x):
    return b[0] * jnp.exp(-b[1] * x) + b[2]


Y = 3 * np.exp(-1.2 * X) + 0.5 + 0.05 * RNG.standard_normal(30)
SIGMAS = RNG.uniform(0.5, 2, 30)


def by_scipy(x, y, model=decay, start=START, **keywords):
    return curve_fit(lambda x, *b: np.asarray(model(b, x)), x, y, start, ftol=1e-15, xtol=1e-15, **keywords)


def test_weights_and_missing_values_give_scipys_fit_and_covariance():
    x, y, weights = X.copy(), np.ma.masked_array(Y.copy(), X == 0), 1 / SIGMAS
    x[5], y[7], weights[9], weights[11] = np.nan, np.nan, 0, np.nan
    kept = ~np.isin(np.arange(30), [0, 5, 7, 9, 11])
    result, (best, covariance) = (
        fit(decay, x, y, START, weights=weights),
        by_scipy(X[kept], Y[kept], sigma=SIGMAS[kept]),
    )
    assert (result.data_count, result.degrees_of_freedom) == (25, 22)
    assert_close(result.parameters, best)
    assert_close(result.covariance / covariance, 1, 1e-5)
    assert_close(result.standard_errors**2 / np.diag(covariance), 1, 1e-5)
    np.testing.assert_allclose(result.residuals, np.where(kept, Y - decay(best, X), np.nan), atol=1e-6)
    assert_close(result.chi_square, result.objective)
    assert fit(decay, x, y, result, weights=weights).solution.stats.steps == 0


def test_the_fit_is_the_same_in_any_units():
    best, covariance = by_scipy(X, Y)
    for time, size in [(1e16, 1e3), (1e-9, 1e-12), (1, 1e12)]:
        units = np.array([size, 1 / time, size])
        result = fit(decay, X * time, Y * size, START * units)
        assert_close(result.parameters / units, best)
        assert_close(result.standard_errors / units / np.sqrt(np.diag(covariance)), 1, 1e-5)


def test_nists_mgh10_from_its_far_start():
    y = [
        34780,
        28610,
        23650,
        19630,
        16370,
        13720,
        11540,
        9744,
        8261,
        7030,
        6005,
        5147,
        4427,
        3820,
        3307,
        2872,
    ]
    result = fit(lambda b, x: b[0] * jnp.exp(b[1] / (x + b[2])), np.arange(50, 130, 5), y, [2, 4e5, 25e3])
    assert_close(result.chi_square, 87.945855171, 1e-9)
    assert_close(result.standard_errors / np.array([1.5687892471e-4, 23.309021107, 0.78486103508]), 1, 1e-5)


def test_a_flat_valley_is_followed_to_its_end():
    def model(b, x):
        return b[:3] @ jnp.exp(-b[3:, None] * x)

    x, start = np.linspace(0, 1.15, 24), np.array([1.2, 5.6, 6.5, 0.3, 5.5, 7.6])
    y = np.round(model(np.array([0.0951, 0.8607, 1.5576, 1, 3, 5]), x), 4)
    # These are NIST's Lanczos3, whose certified sum of squares this is.
    assert_close(fit(model, x, y, start).chi_square / 1.6117193594e-8, 1, 1e-7)


def test_large_residuals_converge_fast_through_plain_solve():
    # Brown and Dennis's function, on which Gauss-Newton steps alone take hundreds.
    t = np.arange(1, 21) / 5

    def cost(b, _):
        return jnp.sum(((b[0] + t * b[1] - np.exp(t)) ** 2 + (b[2] + b[3] * np.sin(t) - np.cos(t)) ** 2) ** 2)

    solution = scp.solve(scp.Problem(cost), np.array([25.0, 5, -5, -1]))
    assert solution.stats.method == "gauss-newton" and solution.stats.steps < 60
    assert_close(solution.objective, 85822.2016)


@pytest.mark.parametrize("loss", [name for name in LOSSES if name != "squares"])
def test_a_loss_is_scipys(loss):
    residuals = np.array([0, 1e-9, -1e-3, 0.01, 0.3, -0.5, 2, 50])
    cost = least_squares(lambda _: residuals, [0.0], loss=loss, f_scale=0.5, max_nfev=1).cost
    assert_close(jnp.sum(jax.jit(shrunken, static_argnums=0)(loss, 0.5, residuals) ** 2), 2 * cost, 1e-13)


def test_a_robust_fit_ignores_outliers_in_its_errors_too():
    y = Y + 5 * (np.arange(30) % 10 == 3)
    result = fit(decay, X, y, START, loss="cauchy", loss_scale=0.1)
    peer = least_squares(lambda b: np.asarray(decay(b, X)) - y, START, loss="cauchy", f_scale=0.1, ftol=1e-15)
    assert_close(result.parameters, peer.x, 1e-5)
    assert_close(result.standard_errors / np.sqrt(np.diag(by_scipy(X, Y)[1])), 1, 0.3)


def test_a_bound_holds_its_parameter_and_a_product_is_not_determined():
    def model(p, x):
        return {"signal": decay([p["gain"] * p["size"], p["rate"], p["offset"]], x)}

    start = {"gain": 1.0, "size": 2, "rate": 1.0, "offset": 0}
    result = fit(model, X, {"signal": Y}, start, bounds=(None, {"offset": 0.4}), scale_covariance=False)
    best, covariance = by_scipy(X, Y, lambda b, x: decay([*b, 0.4], x), START[:2], absolute_sigma=True)
    assert result.parameters["offset"] == 0.4 and result.degrees_of_freedom == 28
    assert [name for name in start if result.is_held[name]] == ["offset"]
    assert [name for name in start if not result.is_determined[name]] == ["gain", "size"]
    errors = [result.standard_errors[name] for name in start]
    np.testing.assert_allclose(errors, [np.inf, np.inf, covariance[1, 1] ** 0.5, 0], rtol=1e-5)
    report = pickle.loads(pickle.dumps(result)).report()
    assert report.count("not determined") == 2 and "(held)" in report and f"{best[1]:.5f}"[:-1] in report
    figure = result.plot()
    assert_close(figure.axes[0].lines[0].get_xydata(), np.c_[X, Y])
    plt.close(figure)


def test_a_constraint_gives_the_errors_of_the_model_without_its_variable():
    limits = [scp.Equality(lambda b, _: b[0] + b[2] - 3.4), scp.Inequality(lambda b, _: b[1] - 10)]
    result = fit(decay, X, Y, START, constraints=limits)
    best, covariance = by_scipy(X, Y, lambda b, x: decay([*b, 3.4 - b[0]], x), START[:2])
    assert_close(result.parameters[:2], best)
    assert_close(result.standard_errors**2 / np.diag(covariance)[[0, 1, 0]], 1, 1e-5)


def test_an_active_cone_gives_the_errors_of_the_model_on_its_edge():
    disc = scp.Conic(lambda b, _: jnp.append(b[::2], 2.9), scp.SecondOrderCone())
    result = fit(decay, X, Y, START, constraints=[disc])

    def on_edge(b):
        return jnp.array([2.9 * jnp.cos(b[0]), b[1], 2.9 * jnp.sin(b[0])])

    best, covariance = by_scipy(X, Y, lambda b, x: decay(on_edge(b), x), np.array([0.2, 1]))
    tangents = jax.jacfwd(on_edge)(best)
    assert_close(result.parameters, on_edge(best))
    assert_close(result.standard_errors**2 / np.diag(tangents @ covariance @ tangents.T), 1, 1e-4)
    assert repr(result) == result.report()


def test_a_penalty_gives_exact_zeros_that_meet_its_conditions():
    def model(b, x):
        return decay(b, x) + b[3] * jnp.sin(9 * x)

    result = fit(model, X, Y, np.ones(4), penalty=scp.L1(0.5))
    slopes = jax.jit(jax.grad(lambda b: jnp.sum((model(b, X) - Y) ** 2)))(result.parameters)
    assert result.parameters[3] == 0 and result.is_held[3] and abs(slopes[3]) < 0.5
    assert_close(slopes[:3], -0.5)


def test_complex_data_and_a_zero_dose_in_float32():
    def model(p, x):
        return jnp.exp(1j * p[2] * x) / (1 + (x / p[0]) ** p[1])

    truth = np.array([1.5, 0.7, 0.4], np.float32)
    with jax.enable_x64(False):
        result = fit(model, X, np.exp(0.4j * X) / (1 + (X / 1.5) ** 0.7), [1, 0.9, 0])
    assert result.parameters.dtype == np.float32 and result.data_count == 60
    assert_close(result.parameters, truth, 1e-3)


def test_a_batch_keeps_its_good_members_and_their_gradients():
    ys = np.stack([Y, 2 * Y + 1, np.full(30, np.nan), np.r_[np.inf, Y[1:]]])

    def score(x):
        result = fit(decay, x, ys, START)
        return jnp.sum(result.parameters[:2] + 10 * result.standard_errors[:2]), result

    both = jax.jit(jax.value_and_grad(score, has_aux=True))
    (_, results), slope = both(X)
    assert results.status.tolist() == [0, 0, scp.Status.INVALID_INPUT, scp.Status.NONFINITE]
    assert_close(results[1].parameters, by_scipy(X, ys[1])[0])
    assert np.isnan(results[2].standard_errors).all() and len(list(results)) == 4
    assert_close(slope @ SIGMAS, central_difference(lambda x: both(x)[0][0], X, SIGMAS, 1e-4), 1e-5)
    with pytest.raises(ValueError, match="Pick a member"):
        results.report()


def test_members_may_have_their_own_x_and_start():
    times = np.array([1, 10, 0.1])[:, None]
    starts = START / np.c_[[1] * 3, times, [1] * 3]
    results = fit(decay, X * times, Y, starts, weights=1 / SIGMAS, in_axes=(0, None, 0))
    assert_close(results.parameters[:, 1] * times[:, 0], by_scipy(X, Y, sigma=SIGMAS)[0][1])


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"y": Y[:5]}, ValueError, r"shape \(30,\), but y has shape \(5,\)"),
        ({"y": {"a": Y}}, ValueError, "structure"),
        ({"y": ["a"] * 30}, TypeError, "y must be"),
        ({"weights": -1}, ValueError, "weights must be"),
        ({"weights": SIGMAS[:5]}, ValueError, "weights has shape"),
        ({"loss": "l1"}, ValueError, "loss must be one of"),
        ({"loss_scale": 0}, ValueError, "loss_scale"),
        ({"bounds": scp.Ball()}, TypeError, "bounds must be"),
        ({"in_axes": 0}, ValueError, "in_axes"),
        ({"model": Y}, TypeError, "model must be"),
    ],
)
def test_bad_input_names_its_cause(changes, error, words):
    with pytest.raises(error, match=words):
        fit(**{"model": decay, "x": X, "y": Y, "start": START} | changes)
