"""Check the sampler by simulation from the prior.

Each trial draws a truth and a data set from the prior, samples the posterior, and ranks the truth
among the draws. If likelihood, prior and sampler agree, the ranks are uniform. The models scale
their priors to each data set, so this reaches into the package to hold one prior fixed.
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd
from designs import build_model, simulate
from joblib import Parallel, delayed
from scipy import stats
from tqdm import tqdm

from pmme._api.splines import Splines
from pmme._bayesian.model import build_pymc_model
from pmme._bayesian.sampling import posterior_runs, sample_prior
from pmme._frequentist.mode import climb
from pmme._model.problem import build_problem
from pmme._model.units import row_cells
from pmme._results import implied
from pmme._results.idata import parameter_group

DESIGN, ROWS = "II(a)", 200
SAMPLER = {"draws": 300, "tune": 300, "chains": 1, "target_accept": 0.9, "progressbar": False}


def quantities(splines, draws):
    """Give the density or the curve at three points, and its roughness, for each draw."""
    record, name = splines.record_draws(draws), splines.problem.target
    group = parameter_group(record, record.draws).isel(chain=0)
    table = {f"{name} at {x}": group[name].sel(x=x, method="nearest") for x in (0.25, 0.5, 0.75)}
    return pd.DataFrame(table | {f"{name} roughness": group[f"{name}_roughness"]})


def trial(splines, seed):
    rng, pilot = np.random.default_rng(seed), splines.problem
    truth = sample_prior(pilot, build_pymc_model(pilot, splines.mode, {}), 2, rng)
    record = splines.record_draws(truth)
    drawn = implied.simulate(record, record.draws[0], np.zeros(2), rng)
    data = replace(pilot.data, **{name: values[0] for name, values in drawn.items()})
    problem = replace(pilot, data=data, cells=row_cells(data, pilot.scales, pilot.cells.nodes))

    mode = climb(problem, splines.mode.prior, truth.coefficients[0, 0])
    model = build_pymc_model(problem, mode, {})
    draws = next(posterior_runs(problem, mode, model, random_seed=rng, **SAMPLER))
    below = quantities(splines, draws) < quantities(splines, truth).iloc[0]
    return (below.sum() + 0.5) / (len(below) + 1)


def calibrate(target, trials, jobs):
    pilot = build_model(simulate(target, DESIGN, ROWS, np.random.default_rng(0)), DESIGN)
    splines = Splines(build_problem(pilot._spec, pilot._data, binned=False))
    tasks = (delayed(trial)(splines, seed) for seed in range(trials))
    ranks = pd.DataFrame(tqdm(Parallel(jobs, return_as="generator")(tasks), total=trials))
    return pd.DataFrame(
        {
            "in 50% interval": (abs(ranks - 0.5) < 0.25).mean(),
            "in 90% interval": (abs(ranks - 0.5) < 0.45).mean(),
            "p of uniform ranks": stats.kstest(ranks, "uniform").pvalue,
        }
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=["density", "mean"])
    parser.add_argument("--trials", type=int, default=40)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    print(calibrate(options.target, options.trials, options.jobs).round(2))
