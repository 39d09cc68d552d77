"""Measure the default fits under errors that are not the textbook's.

There are two readings a row and no `error`, so the law is learned. Errors are judged between
the 5th and 95th percentiles of X, beside those of the fit that ignores the error.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from tqdm import tqdm

import pmme

#: Each gives the readings of x, a column of them for each replicate.
LAWS = {
    "Normal, sd 30": lambda x, rng: rng.normal(x, 30),
    "Normal, sd 0.3 x": lambda x, rng: rng.normal(x, 0.3 * x),
    "x times Gamma(6, scale 1/6)": lambda x, rng: x * rng.gamma(6, 1 / 6, x.shape),
    "Normal, sd 50 exp(-x / 150)": lambda x, rng: rng.normal(x, 50 * np.exp(-x / 150)),
    "Student t(3), sd 30": lambda x, rng: x + 30 / 3**0.5 * rng.standard_t(3, x.shape),
    "sd 18, but 110 for 5%": lambda x, rng: rng.normal(
        x, np.where(rng.random(x.shape) < 0.05, 110, 18)
    ),
    "Exponential(30) - 30": lambda x, rng: x + rng.exponential(30, x.shape) - 30,
}
#: The population, and the curve.
SHAPES = {
    "gamma": (stats.gamma(4, scale=25), lambda x: 3 * np.tanh((x - 90) / 40)),
    "bounded": (stats.beta(2, 2, 10, 220), lambda x: 2 * np.sin(x / 35)),
    "lognormal": (stats.lognorm(0.5, scale=90), lambda x: 3 * np.log(x)),
}
#: The rows, and the share of them with a second reading.
STUDIES = {"full": (3000, 1.0), "small": (300, 1.0), "tenth": (3000, 0.1)}


def simulate(law, shape, study, rng):
    (population, curve), (n, repeated) = SHAPES[shape], STUDIES[study]
    x = population.rvs(n, rng)
    w = LAWS[law](np.repeat(x[:, None], 2, axis=1), rng)
    w[round(repeated * n) :, 1] = np.nan
    return w, rng.normal(curve(x), 1)


def judge(fit, at, truth):
    at = at.clip(*fit.support)
    lower, upper = fit.interval(at)
    return np.mean((fit.predict(at) - truth) ** 2), np.mean((lower <= truth) & (truth <= upper))


def trial(law, shape, study, seed, error):
    (population, curve), (w, y) = (
        SHAPES[shape],
        simulate(law, shape, study, np.random.default_rng(seed)),
    )
    at, start = np.linspace(*population.ppf([0.05, 0.95]), 61), time.process_time()
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = pmme.RegressionModel(w, y, error=error)
        fit = model.fit(progressbar=False)
        seconds = time.process_time() - start
        density = pmme.DensityModel(w, error=error).fit(progressbar=False)
    blind = model.fit("naive").predict(at.clip(*fit.support))
    scores = *judge(density, at, population.pdf(at)), *judge(fit, at, curve(at))
    return dict(zip(["density", "its cover", "curve", "cover"], scores, strict=True)) | {
        "blind": np.mean((blind - curve(at)) ** 2),
        "converged": fit.converged and density.converged,
        "warned": bool(caught),
        "seconds": seconds,
    }


def run(law, shape, study, samples, error):
    table = pd.DataFrame([trial(law, shape, study, seed, error) for seed in range(samples)])
    row = table.mean()
    row[["density", "curve", "blind"]] = np.sqrt(row[["density", "curve", "blind"]]) * [1000, 1, 1]
    row["ratio"], row["seconds"] = row["curve"] / row["blind"], table.seconds.median()
    return row.rename(law)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", choices=SHAPES, default="gamma")
    parser.add_argument("--study", choices=STUDIES, default="full")
    parser.add_argument("--laws", type=int, nargs="*", help="their positions; by default, all")
    parser.add_argument("--normal", action="store_true", help="assume a constant normal error")
    parser.add_argument("--samples", type=int, default=20)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    laws = [law for k, law in enumerate(LAWS) if not options.laws or k in options.laws]
    setting = (
        options.shape,
        options.study,
        options.samples,
        pmme.Normal() if options.normal else None,
    )
    rows = Parallel(options.jobs, return_as="generator")(
        delayed(run)(law, *setting) for law in laws
    )
    print(pd.DataFrame(tqdm(rows, total=len(laws))).round(3).to_string())
