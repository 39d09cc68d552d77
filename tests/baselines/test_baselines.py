from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

from pmme._baselines import (
    ErrorGroups,
    deconvolution_density,
    deconvolution_regression,
    naive_density,
    naive_regression,
)
from pmme._baselines.bandwidth import DensityRisk
from pmme._baselines.bins import CHUNK_ROWS, Lattice, bin_rows
from pmme._baselines.kernels import BAND_LIMITED
from pmme._baselines.simex import prediction_errors

GRID = np.linspace(0, 1, 201)
# The characteristic function and the distribution of each law, at mean 0 and sd 1.
LAWS = {
    "normal": (lambda t: np.exp(-(t**2) / 2), stats.norm()),
    "laplace": (lambda t: 1 / (1 + t**2 / 2), stats.laplace(scale=0.5**0.5)),
    "uniform": (lambda t: np.sinc(3**0.5 * t / np.pi), stats.uniform(-(3**0.5), 12**0.5)),
    "skewed": (lambda t: np.exp(-1j * t) / (1 - 1j * t), stats.expon(-1)),
}
ESTIMATORS = {
    "plugin": lambda w, y, errors: deconvolution_density(w, errors, GRID),
    "cv": lambda w, y, errors: deconvolution_density(w, errors, GRID, "cv"),
    "naive density": lambda w, y, errors: naive_density(w, GRID),
    "fan-truong": lambda w, y, errors: deconvolution_regression(w, y, errors, GRID),
    "local linear": lambda w, y, errors: naive_regression(w, y, GRID),
}
REGRESSIONS = ["fan-truong", "local linear"]


def make_errors(law, sd, n):
    cf, distribution = LAWS[law]
    sd = np.atleast_1d(sd).astype(float)
    return ErrorGroups(
        np.arange(n) % len(sd),
        sd,
        lambda t: cf(np.outer(sd, t)),
        lambda labels, rng: sd[labels] * distribution.rvs(len(labels), random_state=rng),
    )


def simulate(n, law="normal", sd=0.05, shapes=(2, 2), seed=0):
    rng = np.random.default_rng(seed)
    errors = make_errors(law, sd, n)
    x = rng.beta(*shapes, n)
    w = x + errors.sample(errors.labels, rng)
    # Readings on bin centres let direct sums over rows be compared tightly.
    return np.round(w * 400) / 400, np.sin(2 * np.pi * x) + rng.normal(0, 0.5, n), errors


def row_weights(x, w, errors, bandwidth):
    """Each row's deconvolution weight at each x, by quadrature of the defining integral."""
    nodes, weights = special.roots_legendre(120)
    t = nodes / bandwidth
    cf = errors.cf(t)[errors.labels]
    rows = np.exp(1j * np.outer(w, t)) * cf.conj() / (np.abs(cf) ** 2).sum(axis=0)
    taper = weights * (1 - nodes**2) ** 3 / (2 * np.pi * bandwidth)
    return ((np.exp(-1j * np.outer(x, t)) * taper) @ rows.T).real


def normalised(heights):
    return heights.clip(0) / np.trapezoid(heights.clip(0), GRID)


@pytest.mark.parametrize(
    ("law", "sd"),
    [("normal", 0), ("normal", 0.06), ("laplace", [0, 0.05, 0.1]), ("skewed", [0.05, 0.1])],
)
def test_deconvolution_matches_its_definition(law, sd):
    w, y, errors = simulate(400, law, sd)
    weights = row_weights(GRID, w, errors, 0.03)
    density = deconvolution_density(w, errors, GRID, 0.03)
    assert_allclose(density.values, normalised(weights.sum(axis=1)), atol=1e-5)
    curve = deconvolution_regression(w, y, errors, GRID, 0.03)
    assert_allclose(curve.values[20:-20], (weights @ y / weights.sum(axis=1))[20:-20], atol=1e-5)


def test_naive_density_matches_scipy():
    w, _, _ = simulate(300)
    reference = stats.gaussian_kde(w, 0.04 / w.std(ddof=1))(GRID)
    assert_allclose(naive_density(w, GRID, 0.04).values, normalised(reference), atol=1e-8)


def test_local_linear_matches_weighted_least_squares():
    w, y, _ = simulate(1500, shapes=(1, 1))

    def weights_at(x):
        root = np.exp(-0.25 * ((w - x) / 0.05) ** 2)
        design = np.vander(w - x, 2) * root[:, None]
        return np.linalg.pinv(design)[1] * root

    fit = naive_regression(w, y, GRID, 0.05)
    # The slope's ridge accounts for the difference.
    assert_allclose(fit.values, [weights_at(x) @ y for x in GRID], atol=2e-3)
    assert fit.dof == pytest.approx(sum(weights_at(x)[i] for i, x in enumerate(w)), rel=0.05)


def test_degrees_of_freedom_are_the_trace_without_error():
    w, y, errors = simulate(1000, sd=0, shapes=(1, 1))
    weights = row_weights(w, w, errors, 0.01)
    trace = np.sum(weights.diagonal() / weights.sum(axis=1))
    assert deconvolution_regression(w, y, errors, GRID, 0.01).dof == pytest.approx(trace, rel=0.05)


def test_naive_bandwidth_is_the_direct_plug_in_of_sheather_and_jones():
    w, _, _ = simulate(500, shapes=(2, 8), sd=0.02)
    n, scale = len(w), min(w.std(), stats.iqr(w) / 1.349)

    def derivative(order, z):
        return special.eval_hermitenorm(order, z) * stats.norm.pdf(z)

    functional = 105 / (32 * np.sqrt(np.pi) * scale**9)
    for order in (6, 4):
        pilot = (-2 * derivative(order, 0) / (n * functional)) ** (1 / (order + 3))
        functional = derivative(order, (w[:, None] - w) / pilot).mean() / pilot ** (order + 1)
    expected = (2 * np.sqrt(np.pi) * functional * n) ** -0.2
    # Candidates are 2.5% apart.
    assert naive_density(w, GRID).bandwidth == pytest.approx(expected, rel=0.025)


def test_plug_in_bandwidth_approaches_the_asymptotic_optimum():
    n, rng = 400_000, np.random.default_rng(0)
    errors = make_errors("laplace", 0.04, n)
    w = rng.normal(0.5, 0.1, n) + errors.sample(errors.labels, rng)
    t = np.linspace(-1, 1, 401)

    def risk(h):
        variance = np.trapezoid((1 - t**2) ** 6 / errors.cf(t / h)[0] ** 2, t) / (2 * np.pi * n * h)
        return variance + 9 * h**4 * 3 / (8 * np.sqrt(np.pi) * 0.1**5)

    best = optimize.minimize_scalar(risk, bounds=(0.001, 0.1)).x
    assert deconvolution_density(w, errors, GRID).bandwidth == pytest.approx(best, rel=0.05)


def test_cross_validation_score_matches_direct_sums():
    w, _, errors = simulate(80, sd=0)
    risk = DensityRisk(bin_rows(Lattice.covering(w, GRID), w), errors.cf, BAND_LIMITED)
    index = np.searchsorted(risk.bandwidths, 0.03)
    x = np.linspace(-1, 2, 601)
    squared = np.trapezoid(row_weights(x, w, errors, risk.bandwidths[index]).sum(axis=1) ** 2, x)
    pairs = row_weights(w, w, errors, risk.bandwidths[index])
    expected = squared - 2 * (pairs.sum() - pairs.trace()) / (len(w) - 1)
    assert risk.cross_validation_scores()[index] == pytest.approx(expected, abs=1e-5)


def test_simex_score_leaves_each_row_out():
    w, y, errors = simulate(300, "skewed", [0.02, 0.04], shapes=(1, 1))
    noisy = np.round(400 * (w + errors.sample(errors.labels, np.random.default_rng(1)))) / 400
    weights = row_weights(w, noisy, errors, 0.03)
    np.fill_diagonal(weights, 0)
    central = (w >= np.quantile(w, 0.025)) & (w <= np.quantile(w, 0.975))
    expected = np.mean((y - weights @ y / weights.sum(axis=1))[central] ** 2) / np.ptp(y) ** 2
    lattice = Lattice.covering(np.concatenate([w, noisy]), GRID)
    score = prediction_errors(lattice, w[None], noisy[None], y, errors, np.array([0.03]))
    assert score == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("law", LAWS)
def test_only_the_smoothing_bias_remains_at_a_fixed_bandwidth(law):
    w, y, errors = simulate(CHUNK_ROWS, law, 0.08, shapes=(6, 6))
    x, middle = np.linspace(0, 1, 1001), slice(50, 151)
    weights = row_weights(GRID, x, make_errors("normal", 0, len(x)), 0.035) * stats.beta.pdf(
        x, 6, 6
    )
    density = deconvolution_density(w, errors, GRID, 0.035)
    assert_allclose(density.values, normalised(weights.sum(axis=1)), atol=0.02)
    curve = deconvolution_regression(w, y, errors, GRID, 0.035)
    smoothed = weights @ np.sin(2 * np.pi * x) / weights.sum(axis=1)
    assert_allclose(curve.values[middle], smoothed[middle], atol=0.02)


# Under normal errors a kernel converges only as a power of log n, too slowly for this claim.
@pytest.mark.parametrize("law", ["laplace", "uniform", "skewed"])
def test_automatic_bandwidths_remove_most_of_the_naive_bias(law):
    w, y, errors = simulate(CHUNK_ROWS + 1000, law, 0.08, shapes=(6, 6))
    middle = slice(50, 151)
    for truth, corrected, naive in [
        (stats.beta(6, 6).pdf(GRID), "plugin", "naive density"),
        (np.sin(2 * np.pi * GRID), "fan-truong", "local linear"),
    ]:
        small, large = (
            np.abs(ESTIMATORS[name](w, y, errors).values - truth)[middle].max()
            for name in (corrected, naive)
        )
        assert small < large / 2


def test_binning_in_chunks_loses_no_row():
    w, y, errors = simulate(CHUNK_ROWS + 7, sd=[0.05, 0.1])
    bins = bin_rows(Lattice.covering(w, GRID), w, y, errors)
    assert_array_equal(bins.group_sizes, np.bincount(errors.labels))
    assert_allclose(bins.counts @ bins.lattice.centres, np.bincount(errors.labels, w))
    means = bins.in_y_units(bins.sums.sum(axis=1) / bins.group_sizes)
    assert_allclose(means, [y[::2].mean(), y[1::2].mean()])


AWKWARD = {
    "large normal": lambda: simulate(300, "normal", 0.5),
    "large laplace": lambda: simulate(300, "laplace", 0.5),
    "large uniform": lambda: simulate(300, "uniform", 0.5),
    "no error": lambda: simulate(100, sd=0),
    "few rows": lambda: simulate(10),
    "skewed": lambda: simulate(200, sd=0.005, shapes=(0.5, 20)),
    "tied": lambda: (np.round(simulate(200)[0] * 3) / 3, *simulate(200)[1:]),
    "all tied": lambda: (np.full(20, 0.5), *simulate(20)[1:]),
    "outlier": lambda: (np.append(simulate(99)[0], 1e9), *simulate(100)[1:]),
    "off the grid": lambda: (simulate(50)[0] + 2, *simulate(50)[1:]),
    "empty group": lambda: simulate(12, sd=np.linspace(0, 0.1, 14)),
}


@pytest.mark.parametrize("case", AWKWARD)
@pytest.mark.parametrize("name", ESTIMATORS)
def test_awkward_data_give_a_proper_estimate(name, case):
    w, y, errors = AWKWARD[case]()
    fit = ESTIMATORS[name](w, y, errors)
    assert 0 < fit.bandwidth < np.inf
    for values in (fit.values, fit.resample(np.random.default_rng(0), 1.2)):
        if name in REGRESSIONS:
            assert np.abs(values).max() < 2 * np.abs(y).max()
            assert 0.99 < fit.dof < len(w)
        else:
            assert values.min() >= 0
            assert np.trapezoid(values, GRID) == pytest.approx(1)


@pytest.mark.parametrize("name", ["plugin", "cv", "naive density"])
def test_rounded_readings_do_not_give_spikes(name):
    w, y, errors = simulate(20_000, sd=0, shapes=(4, 4))
    values = ESTIMATORS[name](np.round(w, 1), y, errors).values
    assert_allclose(values, stats.beta(4, 4).pdf(GRID), atol=0.3)


@pytest.mark.parametrize("bandwidth", [1e-6, 1e6])
def test_extreme_bandwidths_stay_finite(bandwidth):
    w, y, errors = simulate(100, sd=0.5)
    for fit in (
        deconvolution_density(w, errors, GRID, bandwidth),
        deconvolution_regression(w, y, errors, GRID, bandwidth),
        naive_density(w, GRID, bandwidth),
        naive_regression(w, y, GRID, bandwidth),
    ):
        assert np.isfinite(fit.values).all()


@pytest.mark.parametrize("bandwidth", [0, -1.0, np.nan, np.inf, "silverman"])
def test_bad_bandwidths_are_refused(bandwidth):
    w, y, errors = simulate(20)
    with pytest.raises(ValueError, match="bandwidth"):
        deconvolution_density(w, errors, GRID, bandwidth)
    with pytest.raises(ValueError, match="bandwidth"):
        naive_regression(w, y, GRID, bandwidth)


@pytest.mark.parametrize("name", REGRESSIONS)
@pytest.mark.parametrize("scale", [-1e4, 0.0])
def test_regression_follows_the_units_of_y(name, scale):
    w, y, errors = simulate(200)
    fit, moved = (ESTIMATORS[name](w, each, errors) for each in (y, 1e7 + scale * y))
    assert_allclose(moved.values - 1e7, scale * fit.values, atol=1e-4)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_fits_repeat_after_pickling_and_across_threads(name):
    data = simulate(200)
    fit = ESTIMATORS[name](*data)
    copy = cloudpickle.loads(cloudpickle.dumps(ESTIMATORS[name](*data)))
    assert_array_equal(copy.values, fit.values)
    with ThreadPoolExecutor(2) as pool:
        threaded = list(pool.map(lambda i: copy.resample(np.random.default_rng(i), 1.1), range(6)))
    assert_array_equal(threaded, [fit.resample(np.random.default_rng(i), 1.1) for i in range(6)])


@pytest.mark.parametrize(
    "estimate",
    [
        lambda w, y, errors: deconvolution_density(w, errors, GRID, 0.03),
        lambda w, y, errors: deconvolution_regression(w, y, errors, GRID, 0.03),
        lambda w, y, errors: naive_regression(w, y, GRID, 0.05),
    ],
    ids=["density", "fan-truong", "local linear"],
)
def test_resampling_bins_spreads_like_resampling_rows(estimate):
    w, y, errors = simulate(2000)
    rng, fit = np.random.default_rng(1), estimate(w, y, errors)
    by_bin = np.std([fit.resample(rng) for _ in range(300)], axis=0)
    samples = rng.integers(len(w), size=(300, len(w)))
    by_row = np.std([estimate(w[rows], y[rows], errors).values for rows in samples], axis=0)
    # One ratio has a standard error of 0.06, and there are about six independent ones.
    assert np.mean((by_bin / by_row)[20:-20]) == pytest.approx(1, abs=0.08)


def test_sd_factor_rescales_the_errors():
    w, y, errors = simulate(500)
    larger = make_errors("normal", 0.075, len(w))
    for estimate in (
        lambda errors: deconvolution_density(w, errors, GRID, 0.03),
        lambda errors: deconvolution_regression(w, y, errors, GRID, 0.03),
    ):
        scaled = estimate(errors).resample(np.random.default_rng(0), 1.5)
        assert_allclose(scaled, estimate(larger).resample(np.random.default_rng(0)), atol=1e-10)
