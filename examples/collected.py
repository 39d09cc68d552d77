"""Measure the bias and the coverage for readings and responses as studies really collect them.

python examples/collected.py --runs 50
python examples/collected.py visits visits-bent --family survival --fit bootstrap --runs 20
"""

from functools import partial
from itertools import pairwise

import covariates
import numpy as np
from covariates import contrast, effect, respond
from scipy import special

import pmme

#: X has a mean of 2 and an sd of 1. The bent curve is steepest at 1.5, and levels off above.
CURVES = {"": lambda x: x, "-bent": lambda x: 1.8 + 1.5 * np.tanh(x - 1.5)}
NOISE_SD = 0.6


def rises(curve, scale=1.0):
    """Ask for the rise of the curve over one sd of X, either side of the mean."""
    return {
        f"{x} against {x - 1}": (contrast(x, x - 1), scale * (curve(x) - curve(x - 1)))
        for x in (2, 3)
    }


def reliability(rng, n, family, curve, se=0.0):
    """The true reliability is 0.7, and the published one is off by its standard error."""
    x = rng.normal(2, 1, n)
    w, error = rng.normal(x, (3 / 7) ** 0.5), pmme.Reliability(rng.normal(0.7, se), se=se)
    model = pmme.RegressionModel(w, **respond(rng, curve(x), family, NOISE_SD), error=error)
    return model, rises(curve)


def cohort(rng, n, curve):
    """Give those who live to enter, at an age of 40 to 75, and are followed for up to 15 years."""
    x, z, entry = rng.normal(2, 1, 4 * n), rng.random(4 * n) < 0.5, rng.uniform(40, 75, 4 * n)
    # The hazard doubles in about 8 years, as in Gompertz's law.
    level = 1e-4 * np.exp(0.6 * (curve(x) - 2) + 0.5 * z)
    death = np.log1p(0.085 * rng.exponential(size=4 * n) / level) / 0.085
    end = entry + rng.uniform(5, 15, 4 * n)
    table = {"x": x, "z": 1 * z, "entry": entry, "y": np.minimum(death, end), "event": death < end}
    return {name: column[death > entry][:n] for name, column in table.items()}


def late_entry(rng, n, family, curve):
    table = cohort(rng, n, curve)
    arguments = {"family": "survival", "event": "event", "entry": "entry", "covariates": "z"}
    w = rng.normal(table["x"], 0.6)
    model = pmme.RegressionModel(w, "y", data=table, error=0.6, **arguments)
    return model, rises(curve, 0.6) | {"z": (effect("z"), 0.5)}


def plain(rng, n, family, curve):
    """Two readings for everyone and nothing else to say, which shows what smoothing alone does."""
    x = rng.normal(2, 1, n)
    w = rng.normal(x[:, None], 0.7, (n, 2))
    return pmme.RegressionModel(w, **respond(rng, curve(x), family, NOISE_SD)), rises(curve)


def floored(rng, n, family, curve, noise="auto"):
    x = rng.normal(2, 1, n)
    w, y = rng.normal(x, 0.6), np.maximum(rng.normal(curve(x), NOISE_SD), 1.5)
    return pmme.RegressionModel(w, y, error=0.6, y_limits=(1.5, None), noise=noise), rises(curve)


def food(rng, n, often, days=2, never=0.0):
    """Give usual intakes and daily ones. How often and how much have a correlation of 0.5."""
    habit, appetite = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], n).T
    chance = special.expit(often + 1.2 * habit) * (rng.random(n) >= never)
    amount = 100 * np.exp(0.4 * appetite)
    eaten = rng.random((n, days)) < chance[:, None]
    return chance * amount, eaten * amount[:, None] * rng.lognormal(-0.18, 0.6, (n, days))


def zeros(rng, n, family, curve, often=0.0, pilot=0):
    """The curve is taken from the 20th percentile of X, through its median, to its 80th.

    With a `pilot` of that many people, the main study has only one day.
    """
    x, w = food(rng, n, often)
    population = food(np.random.default_rng(0), 400_000, often)[0]
    points = np.quantile(population, [0.2, 0.5, 0.8])

    def mean(x):
        return curve(2 + (x - population.mean()) / population.std())

    arguments = respond(rng, mean(x), family, NOISE_SD)
    if pilot:
        other = pmme.DensityModel(food(rng, pilot, often)[1])
        w, arguments["error"] = w[:, 0], other.fit(progressbar=False)
    model = pmme.RegressionModel(w, **arguments)
    labels, pairs = ("50% against 20%", "80% against 50%"), pairwise(points)
    return model, {
        label: (contrast(high, low), mean(high) - mean(low))
        for label, (low, high) in zip(labels, pairs, strict=True)
    }


def intake(rng, n, family, often, never=0.0):
    population = food(np.random.default_rng(0), 400_000, often, never=never)[0]
    answers = {"mean": (effect("mean of X"), population.mean())}
    answers["sd"] = effect("sd of X"), population.std()
    for q in 0.1, 0.5, 0.9:
        answers[f"{q:.0%}"] = (
            (lambda fit, q=q: fit.quantiles(q).iloc[0]),
            np.quantile(population, q),
        )
    return pmme.DensityModel(food(rng, n, often, never=never)[1]), answers


def visits(rng, n, family, curve, lost=0.0):
    """Two visits of two readings. Any that are `lost` are among the last three."""
    x = rng.normal(2, 1, n)
    w = rng.normal(rng.normal(x[:, None], 0.7, (n, 2)).repeat(2, axis=1), 0.3)
    w[:, 1:][rng.random((n, 3)) < lost] = np.nan
    response = respond(rng, curve(x), family, NOISE_SD)
    model = pmme.RegressionModel(w, **response, visits=[1, 1, 2, 2])
    return model, rises(curve) | {"between": (effect("error sd between visits"), 0.7)}


def questionnaire(rng, n, family, curve, slope=0.5, share=0.2):
    """Everyone fills in a form, which reads 1 + 0.5 x. A `share` has two readings of a marker."""
    x = rng.normal(2, 1, n)
    w = np.column_stack([rng.normal(x[:, None], 0.5, (n, 2)), rng.normal(1 + slope * x, 0.4)])
    w[rng.random(n) > share, :2] = np.nan
    response = respond(rng, curve(x), family, NOISE_SD)
    model = pmme.RegressionModel(w, **response, instruments=["marker", "marker", "form"])
    return model, rises(curve) | {"slope": (effect("slope[form]"), slope)}


def outside(rng, n, family, curve, pilot="learned"):
    """A pilot of 120 has two readings each, or one that is biased and the true value."""
    line = (1.0, 0.5) if pilot == "validated" else (0.0, 1.0)
    x, few = rng.normal(2, 1, n), rng.normal(2, 1, 120)

    def read(x):
        return line[0] + line[1] * rng.normal(x, 0.6)

    if pilot == "validated":
        other = pmme.DensityModel(read(few), exact=few)
    else:
        error = pmme.Normal() if pilot == "normal" else None
        other = pmme.DensityModel(np.column_stack([read(few), read(few)]), error=error)
    response = respond(rng, curve(x), family, NOISE_SD)
    return pmme.RegressionModel(read(x), **response, error=other.fit(progressbar=False)), rises(
        curve
    )


def unread(rng, n, family, curve, missing="keep"):
    """Readings are missing more often when the response is high, and a tenth of that is missing."""
    x = rng.normal(2, 1, n)
    w, response = rng.normal(x, 0.6), respond(rng, curve(x), family, NOISE_SD)
    y = 1.0 * response["y"]
    lost = rng.random(n) < special.expit(1.5 * (y - y.mean()) / y.std() - 0.5)
    w[lost], y[~lost & (rng.random(n) < 0.1)] = np.nan, np.nan
    return pmme.RegressionModel(w, **response | {"y": y}, error=0.6, missing=missing), rises(curve)


STUDIES = {
    "missing": unread,
    "outside": outside,
    "outside-normal": partial(outside, pilot="normal"),
    "outside-validated": partial(outside, pilot="validated"),
    "visits": visits,
    "visits-lost": partial(visits, lost=0.4),
    "instruments": questionnaire,
    "zeros": zeros,
    "zeros-rare": partial(zeros, often=-2.0),
    "zeros-outside": partial(zeros, pilot=150),
    "plain": plain,
    "floor": floored,
    "floor-normal": partial(floored, noise=pmme.Normal()),
    "reliability": reliability,
    "reliability-se": partial(reliability, se=0.03),
    "entry": late_entry,
}
DESIGNS = {
    name + suffix: partial(study, curve=curve)
    for name, study in STUDIES.items()
    for suffix, curve in CURVES.items()
} | {
    "intake": partial(intake, often=0.0),
    "intake-rare": partial(intake, often=-2.0),
    "intake-never": partial(intake, often=1.5, never=0.3),
}

if __name__ == "__main__":
    covariates.main(designs=DESIGNS, description=__doc__)
