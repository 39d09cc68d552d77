"""Check the Bayesian fit's calibration by simulation from its prior.

Each trial draws a curve and a data set from the prior, samples as a user would, and ranks the truth
among the posterior draws. Calibrated ranks are uniform. pmme scales its priors to the data, so each
trial's prior is near the one that drew it, not equal to it.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from designs import build_model, simulate
from joblib import Parallel, delayed
from scipy import stats
from tqdm import tqdm

DESIGN, ROWS = "II(a)", 200
POINTS = [0.25, 0.5, 0.75]


def rank_truth(columns, truth, seed):
    with warnings.catch_warnings(action="ignore"):
        model = build_model(columns, DESIGN)
        fit = model.sample(300, 300, 1, seed, progressbar=False, cores=1)
    draws = fit.idata.posterior[truth.name].sel(x=POINTS, method="nearest").to_numpy()[0]
    return ((draws < truth.to_numpy()).sum(axis=0) + 0.5) / (len(draws) + 1)


def calibrate(target, trials, jobs):
    pilot = build_model(simulate(target, DESIGN, ROWS, np.random.default_rng(0)), DESIGN)
    prior = pilot.sample_prior_predictive(trials, random_seed=0)
    name, observed = ("density", "w") if target == "density" else ("curve", "wy")
    truths = prior.prior[name].sel(x=POINTS, method="nearest")[0]
    tasks = (
        delayed(rank_truth)(
            [prior.prior_predictive[c].to_numpy()[0, k] for c in observed], truths[k], k
        )
        for k in range(trials)
    )
    ranks = np.array(list(tqdm(Parallel(jobs, return_as="generator")(tasks), total=trials)))
    return pd.DataFrame(
        {
            "in 50% interval": (abs(ranks - 0.5) < 0.25).mean(axis=0),
            "in 90% interval": (abs(ranks - 0.5) < 0.45).mean(axis=0),
            "p of uniform ranks": stats.kstest(ranks, "uniform").pvalue,
        },
        [f"{name} at {x}" for x in POINTS],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    for target in ("density", "mean"):
        print(calibrate(target, options.trials, options.jobs).round(2), flush=True)
