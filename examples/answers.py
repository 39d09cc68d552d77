"""Measure the coverage of the answers, and the size and power of the tests, on known truths.

python examples/answers.py coverage --runs 100
python examples/answers.py tests --runs 300
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import pmme

ROWS, NEW_ROWS, ERROR_SD, NOISE_SD, EFFECT = 500, 200, 0.6, 0.7, -0.5
#: Each has mean 0 and sd 1.
LAWS = {
    "normal": stats.norm(),
    "skewed": stats.gamma(2, -(2**0.5), 2**-0.5),
    "uniform": stats.uniform(-(3**0.5), 12**0.5),
}
CURVES = {
    "flat": lambda x: 0 * x,
    "line": lambda x: 0.8 * x,
    "weak line": lambda x: 0.1 * x,
    "weak bend": lambda x: 0.8 * x + 0.1 * x**2,
    "plateau": lambda x: 1.5 * np.tanh(x),
    "wave": lambda x: np.sin(1.5 * x),
}
MEANS = {"gaussian": lambda eta: eta, "bernoulli": special.expit, "poisson": np.exp}
#: The law of X, the curve, the family, and whether there are two readings and a covariate.
COVERAGE = [
    ("normal", "wave", "gaussian", False),
    ("skewed", "plateau", "gaussian", False),
    ("uniform", "weak bend", "poisson", False),
    ("normal", "line", "bernoulli", True),
]
TESTS = [
    ("normal", "line", "gaussian", False),
    ("skewed", "flat", "gaussian", False),
    ("skewed", "line", "gaussian", False),
    ("skewed", "flat", "poisson", False),
    ("skewed", "line", "bernoulli", False),
    ("skewed", "weak line", "gaussian", False),
    ("skewed", "weak bend", "gaussian", False),
]


def simulate(design, rows, rng):
    law, curve, family, rich = design
    x = LAWS[law].rvs(rows, rng)
    z = 0.6 * x + 0.8 * rng.normal(size=rows) if rich else np.zeros(rows)
    mean = MEANS[family](CURVES[curve](x) + EFFECT * z)
    draw = {
        "gaussian": lambda: rng.normal(mean, NOISE_SD),
        "bernoulli": lambda: rng.binomial(1, mean),
        "poisson": lambda: rng.poisson(mean),
    }
    w1, w2 = rng.normal(x, ERROR_SD, (2, rows))
    return pd.DataFrame({"x": x, "w1": w1, "w2": w2, "z": z, "y": draw[family]()})


def build(design, table):
    *_, family, rich = design
    given = {"w": ["w1", "w2"], "covariates": ["z"]} if rich else {"w": "w1", "error": ERROR_SD}
    return pmme.RegressionModel(y="y", data=table, family=family, **given)


def coverage(design, rng):
    law, curve = LAWS[design[0]], CURVES[design[1]]
    table, new = simulate(design, ROWS, rng), simulate(design, NEW_ROWS, rng)
    fit, q = build(design, table).fit(progressbar=False), np.array([0.1, 0.5, 0.9])
    x, z = law.ppf(q), {"covariates": {"z": 0}} if design[3] else {}

    def slope(x):
        rise = np.diff(MEANS[design[2]](curve(np.array([x - 1e-5, x + 1e-5]))), axis=0)
        return rise[0] / 2e-5

    answers = {
        "quantiles": (fit.quantiles(q), x),
        "share": (fit.share(upper=x), q),
        "contrast": (fit.contrast(x[1:], x[0], "link"), curve(x[1:]) - curve(x[0])),
        "slope": (fit.slope(x, **z), slope(x)),
        "average slope": (fit.slope(**z), slope(law.ppf((np.arange(4000) + 0.5) / 4000)).mean()),
        "true values": (fit.true_values().reindex(table.index), table.x),
        "new true values": (fit.true_values("w1", data=new), new.x),
        "forecast": (fit.forecast("w1", data=new), new.y),
    }
    return {
        name: np.mean((answer.lower <= truth) & (truth <= answer.upper))
        for name, (answer, truth) in answers.items()
    }


def rejections(design, rng):
    fit = build(design, simulate(design, ROWS, rng)).fit(progressbar=False)
    return fit.test().p_value < 0.05


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["coverage", "tests"])
    parser.add_argument("--runs", type=int, default=100)
    options = parser.parse_args(arguments)
    measure, designs = (coverage, COVERAGE) if options.study == "coverage" else (rejections, TESTS)
    results = {}
    with warnings.catch_warnings():
        # Every run counts, whatever it warns of.
        warnings.simplefilter("ignore", UserWarning)
        for number, design in enumerate(designs):
            rngs = (np.random.default_rng([number, run]) for run in range(options.runs))
            runs = pd.DataFrame([measure(design, rng) for rng in rngs])
            results[", ".join(design[:3])] = 100 * runs.mean()
    table = pd.DataFrame(results).T
    print(table.round(1).to_string())
    return table


if __name__ == "__main__":
    main()
