"""A posterior's roughest densities must be those that the likelihood saw."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from collected import food
from numpy.testing import assert_allclose
from scipy import integrate, stats

import pmme
from pmme._bayesian import likelihood
from pmme._graphs import link
from pmme._results.answers.densities import density_curve
from pmme._units.objective import unit_log_likelihood


@pytest.fixture(scope="module")
def doses():
    """Three values of X make its log density very rough, and leave the ends empty."""
    rng = np.random.default_rng(0)
    x = rng.choice([0.0, 2.0, 5.0], 1000)
    return pmme.RegressionModel(rng.normal(x, 0.6), rng.normal(np.tanh(x), 0.5), error=0.6), x


@pytest.mark.parametrize("end", [0, -1])
def test_a_density_that_soars_at_an_end_pays_for_that_mass(doses, end):
    problem, mode = doses[0]._likelihood.problem, doses[0]._likelihood.mode
    block, place = problem.prior.blocks["density"], problem.prior.terms["density"]
    graph = link([vector := pt.dvector()], [likelihood.unit_log_likelihood(problem, vector, None)])
    assert_allclose(graph(mode.point)[0], unit_log_likelihood(problem, mode.point))

    # The end's coefficient rises far above the peak, and its neighbour falls to hide that.
    spline, point = block.columns @ mode.point[place], mode.point.copy()
    spline[[end, 1 if end == 0 else -2]] = spline.max() + np.array([10, -60])
    level = np.column_stack([block.columns, np.ones(len(spline))])
    point[place] = np.linalg.lstsq(level, spline)[0][:-1]
    x, centres = np.linspace(0, 1, 100_001), problem.units.grid.unit_centres
    whole = integrate.simpson(np.exp(block.basis.design(x) @ spline), x=x)
    missed = np.log(whole / np.exp(block.basis.design(centres) @ spline).mean())
    paid = unit_log_likelihood(problem, point) - graph(point)[0]
    assert missed > 3
    assert missed < np.average(paid, weights=problem.units.counts) < missed + 3


@pytest.mark.slow
def test_no_draw_puts_x_at_an_empty_end(doses):
    model, x = doses
    with pytest.warns(pmme.ConvergenceWarning):
        fit = model.sample(100, chains=2, random_seed=0, progressbar=False, max_treedepth=5)
    curve = density_curve(fit._record)
    means = fit._record.spec.support.from_unit(curve.moments(curve.columns(fit._record.draws))[0])
    assert_allclose(means, x.mean(), atol=0.4)


def test_a_foods_roughness_has_a_light_tail():
    model = pmme.DensityModel(food(np.random.default_rng(0), 500, 0.0)[1]).pymc_model
    (density,) = link([], [pm.logp(model["density_roughness"], 5.0)])()
    assert density == pytest.approx(stats.halfnorm.logpdf(5))
