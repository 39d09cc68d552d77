"""Measure the error and the coverage of the default fit under each study design, on known truths.

python examples/studies.py --runs 100
python examples/studies.py survey subjects --fit sample --runs 20
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import special, stats

import pmme

ERROR_SD = 0.6
#: Curves are judged over the middle 90% of a standard normal X, and densities by percentiles.
GRID, PERCENTILES = np.linspace(-1.645, 1.645, 21), np.array([0.05, 0.25, 0.5, 0.75, 0.95])
#: Each has mean 0 and sd 1.
LAWS = {
    "normal": stats.norm(),
    "skewed": stats.gamma(3, -(3**0.5), 3**-0.5),
    "two modes": stats.dweibull(2.5, 0, special.gamma(1.8) ** -0.5),
}


def plateau(x):
    return 1.5 * np.tanh(x)


def judge(estimate, lower, upper, truth):
    covered = (lower <= truth) & (truth <= upper)
    return {"error": np.mean((estimate - truth) ** 2), "coverage": np.mean(covered)}


def on_curve(truth, **covariates):
    def measure(fit):
        x, z = GRID.clip(*fit.support), covariates or None
        return judge(fit.predict(x, z), *fit.interval(x, covariates=z), truth(GRID))

    return measure


def on_answer(ask, truth):
    return lambda fit: judge(*ask(fit)[["estimate", "lower", "upper"]].to_numpy().T, truth)


def survey_table(rng, strata):
    """A tenth of the variance of X and a quarter of the noise's are shared within a cluster.

    Each stratum has two clusters. The chance of being sampled rises with X and with the noise.
    """
    cluster = np.repeat(np.arange(2 * strata), 3000 // strata)
    x, noise = (
        rng.normal(0, share**0.5, 2 * strata)[cluster]
        + rng.normal(0, (1 - share) ** 0.5, len(cluster))
        for share in (0.1, 0.25)
    )
    chance = 0.05 + 0.6 * special.expit(x + noise - 0.7)
    w1, w2 = rng.normal(x, ERROR_SD, (2, len(x)))
    table = pd.DataFrame({"w1": w1, "w2": w2, "y": plateau(x) + 0.7 * noise, "weight": 1 / chance})
    table = table.assign(cluster=cluster % 2, stratum=cluster // 2)
    given = {"weights": "weight", "clusters": "cluster", "strata": "stratum"}
    return {"data": table[rng.random(len(x)) < chance], **given}


def survey(rng, strata=30):
    return pmme.RegressionModel("w1", "y", error=ERROR_SD, **survey_table(rng, strata)), on_curve(
        plateau
    )


def survey_percentiles(rng):
    model = pmme.DensityModel(["w1", "w2"], **survey_table(rng, 15))
    return model, on_answer(lambda fit: fit.quantiles(PERCENTILES), special.ndtri(PERCENTILES))


def subjects(rng):
    subject = np.repeat(np.arange(60), 25)
    x = rng.normal(size=60)
    w, y = rng.normal(x, ERROR_SD)[subject], rng.normal(x[subject], 0.5)
    return pmme.RegressionModel(w, y, error=ERROR_SD, subject=subject), on_curve(lambda x: x)


def visits(rng):
    """Each visit has a reading and a response, and each subject a level of its own."""
    subject = np.repeat(np.arange(300), rng.integers(1, 7, 300))
    x, level = rng.normal(0, [1, 0.5], (300, 2))[subject].T
    w, y = rng.normal(x, ERROR_SD), rng.normal(plateau(x) + level, 0.5)
    return pmme.RegressionModel(w, y, subject=subject), on_curve(plateau)


def catalogue(rng, correlation=-0.6):
    """Both errors have a size for each row. That in y is larger where X is small."""
    x = rng.normal(size=800)
    sd, y_sd = rng.uniform(0.2, 0.9, 800), 0.5 * np.exp(rng.normal(-0.4 * x, 0.5))
    u, v = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], 800).T
    y = rng.normal(plateau(x), 0.3) + y_sd * v
    given = {"y_error": y_sd, "error_correlation": correlation or None}
    return pmme.RegressionModel(x + sd * u, y, error=sd, **given), on_curve(plateau)


def shared_error(rng):
    x, u = rng.normal(0, [1, ERROR_SD], (1000, 2)).T
    y = rng.normal(x + 0.8 * u, 0.5)
    given = {"y_error": 0.8 * ERROR_SD, "error_correlation": 1}
    return pmme.RegressionModel(x + u, y, error=ERROR_SD, **given), on_curve(lambda x: x)


def rates(rng):
    x = rng.normal(size=1000)
    offset = rng.normal(0.5 - 0.5 * x, 0.7)
    y = rng.poisson(np.exp(offset + plateau(x) / 2))
    model = pmme.RegressionModel(
        rng.normal(x, ERROR_SD), y, error=ERROR_SD, family="poisson", offset=offset
    )
    return model, on_curve(lambda x: np.exp(plateau(x) / 2))


def cohort(rng, answer="ratio"):
    """The hazard is a bathtub, about 45% have the event, and a fifth have a second reading."""
    x = rng.normal(size=2000)
    z = rng.normal(0.5 * x, 0.75**0.5)
    risk, end = np.exp(plateau(x) / 2 + 0.4 * z), rng.uniform(0.3, 1.2, 2000)
    time = np.min(
        [(rng.exponential(size=2000) / (c * risk)) ** (1 / k) for c, k in BATHTUB], axis=0
    )
    w = rng.normal(x[:, None], ERROR_SD, (2000, 2))
    w[400:, 1] = np.nan
    given = {"family": "survival", "event": time < end, "covariates": {"z": z}}
    model = pmme.RegressionModel(w, np.minimum(time, end), **given)
    if answer == "ratio":
        return model, on_answer(
            lambda fit: fit.contrast(GRID[::4], 0, "link"), plateau(GRID[::4]) / 2
        )
    t, at = np.array([0.1, 0.5, 1]), np.array([[-1], [0], [1]])
    truth, asked = (
        np.exp(-sum(c * t**k for c, k in BATHTUB) * np.exp(plateau(at) / 2)),
        (t, at, {"z": 0}),
    )
    return model, lambda fit: judge(fit.survival(*asked), *fit.survival_interval(*asked), truth)


#: The baseline's cumulative hazard is the sum of c t^k.
BATHTUB = [(0.3, 0.5), (0.6, 4)]


def smooth(rng):
    """Age bends both X and y."""
    age = rng.uniform(20, 80, 1000)
    x = rng.normal(0.8 * np.cos(np.pi * age / 30), 0.82)
    y = rng.normal(plateau(x) + np.sin(age / 8), 0.5)
    given = {"error": ERROR_SD, "covariates": [pmme.Smooth("age")], "data": {"age": age}}
    model = pmme.RegressionModel(rng.normal(x, ERROR_SD), y, **given)
    return model, on_curve(
        lambda x: plateau(x) + np.sin(np.linspace(25, 75, 21) / 8), age=np.linspace(25, 75, 21)
    )


def by_group(rng, law="normal"):
    """Sex and age move the location and the spread. A log-normal is a normal's exponential."""
    table = pd.DataFrame({"sex": rng.choice(["f", "m"], 2000), "age": rng.uniform(20, 80, 2000)})
    asked = pd.DataFrame({"sex": ["f", "m", "f", "m"], "age": [30, 40, 60, 70]})

    def to_x(standard, rows):
        male, age = (rows.sex == "m").to_numpy(), rows.age.to_numpy()
        x = (
            0.8 * male
            + 0.6 * np.sin(age / 15)
            + standard * (0.7 + 0.4 * male) * np.exp((50 - age) / 200)
        )
        return 2.5 * np.exp(0.4 * x) if law == "log-normal" else x

    shape = LAWS.get(law, LAWS["normal"])
    w = rng.normal(to_x(shape.rvs(2000, rng), table), ERROR_SD)
    model = pmme.DensityModel(w, error=ERROR_SD, data=table, covariates=["sex", pmme.Smooth("age")])
    truth = to_x(shape.ppf(PERCENTILES)[:, None], asked).T.ravel()
    return model, on_answer(lambda fit: fit.quantiles(PERCENTILES, covariates=asked), truth)


DESIGNS = {
    "survey": survey,
    "few-clusters": partial(survey, strata=10),
    "survey-percentiles": survey_percentiles,
    "subjects": subjects,
    "visits": visits,
    "y-error": partial(catalogue, correlation=0),
    "correlated": catalogue,
    "shared-error": shared_error,
    "rates": rates,
    "hazard-ratios": cohort,
    "survival": partial(cohort, answer="survival"),
    "smooth": smooth,
    **{
        f"groups-{law.replace(' ', '-')}": partial(by_group, law=law)
        for law in [*LAWS, "log-normal"]
    },
}
FITS = {
    "default": lambda model: model.fit(progressbar=False),
    "naive": lambda model: model.fit("naive", progressbar=False),
    "bootstrap": lambda model: model.fit(progressbar=False).bootstrap(100, 0, progressbar=False),
    "sample": lambda model: model.sample(400, 300, 1, 0, progressbar=False),
}


def run(design, how, seed):
    model, measure = DESIGNS[design](np.random.default_rng(seed))
    fit = FITS[how](model)
    return measure(fit) | {"converged": fit.converged}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", help=f"any of {', '.join(DESIGNS)}; by default all")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--fit", choices=FITS, default="default")
    options, results = parser.parse_args(arguments), {}
    print("design, root mean square error, coverage, share converged")
    with warnings.catch_warnings():
        # Every run counts, whatever it warns of.
        warnings.simplefilter("ignore", UserWarning)
        for design in options.designs or DESIGNS:
            runs = pd.DataFrame([run(design, options.fit, seed) for seed in range(options.runs)])
            results[design] = row = runs.mean()
            print(
                f"{design}, {row.error**0.5:.3f}, {row.coverage:.2f}, {row.converged:.2f}",
                flush=True,
            )
    return pd.DataFrame(results).T


if __name__ == "__main__":
    main()
