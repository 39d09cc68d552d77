"""Time pmme beside a PyMC model with one latent X a row, and pyGAM, which ignores the error.

The data are the paper's model II(a), and everything runs on one core. This needs
`pip install nutpie pygam`.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import timeit
import warnings

import arviz as az
import numpy as np
import pymc as pm
from designs import ERRORS, GRID, simulate
from pygam import LinearGAM
from threadpoolctl import threadpool_limits

import pmme

SD = ERRORS["II(a)"].sd

#: A new process makes its own data, so that it holds nothing but the user's arrays and pmme.
SCRIPT = """
import json, resource, sys, time
import numpy as np
import pmme
rng, n = np.random.default_rng(0), {n}
x = rng.beta(2, 2, n)
y, w = rng.normal(np.sin(2 * np.pi * x), 0.5), rng.normal(x, 0.05)
del x
start = time.perf_counter()
{work}
seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(json.dumps([seconds, peak / 2 ** (30 if sys.platform == "darwin" else 20)]))
"""


def data(n):
    return simulate("mean", "II(a)", n, np.random.default_rng(0))


def median_time(function, repeats=9):
    function()
    return np.median(timeit.repeat(function, number=1, repeat=repeats))


def new_process(code):
    """Run with empty caches and no C compiler, and give the wall time and what was printed."""
    with tempfile.TemporaryDirectory() as cache:
        flags = {"PYTENSOR_FLAGS": f"base_compiledir={cache},cxx=", "NUMBA_CACHE_DIR": cache}
        environment = os.environ | flags | {"OMP_NUM_THREADS": "1"}
        start = time.perf_counter()
        output = subprocess.run(
            [sys.executable, "-c", code], env=environment, capture_output=True, check=True
        )
        return time.perf_counter() - start, output.stdout


def regress(w, y, **arguments):
    fit = pmme.RegressionModel(w, y, error=SD, **arguments).fit()
    fit.interval(GRID[5:-5])
    return fit


def cold():
    work = "pmme.DensityModel(w, error=0.05).fit(); pmme.RegressionModel(w, y, error=0.05).fit()"
    for label, code in [
        ("Import PyMC and ArviZ", "import arviz, pymc"),
        ("Import pmme and run both fits", SCRIPT.format(n=2000, work=work)),
    ]:
        yield label, f"{np.median([new_process(code)[0] for _ in range(3)]):.1f} s"


def warm():
    (w, y), other, million = data(2000), data(3000), data(1_000_000)
    fit = regress(w, y)
    yield (
        "First fit of another n and knots",
        f"{timeit.timeit(lambda: regress(*other, knots=9), number=1):.2f} s",
    )
    for label, function in {
        "pyGAM's grid search": lambda: LinearGAM().gridsearch(w[:, None], y, progress=False),
        "Regression with intervals": lambda: regress(w, y),
        "Density": lambda: pmme.DensityModel(w, error=SD).fit(),
        "Density, fixed `smoothing`": lambda: pmme.DensityModel(w, error=SD, smoothing=4).fit(),
        "Regression, n = 1,000,000": lambda: regress(*million),
        "Density, n = 1,000,000": lambda: pmme.DensityModel(million[0], error=SD).fit(),
        "200 bootstrap refits of the regression": lambda: fit.bootstrap(200, 0, progressbar=False),
    }.items():
        yield label, f"{1000 * median_time(function):.0f} ms"


def large():
    cases = {
        "One error law": ("error=0.05", [2_500_000, 10_000_000]),
        "Per-row sds": ("error=rng.uniform(0.04, 0.06, n)", [50_000, 200_000]),
        "Two covariates": ("error=0.05, covariates=rng.normal(size=(n, 2))", [50_000, 200_000]),
    }
    for label, (arguments, sizes) in cases.items():
        for n in sizes:
            work = f"assert pmme.RegressionModel(w, y, {arguments}).fit().converged"
            seconds, memory = json.loads(new_process(SCRIPT.format(n=n, work=work))[1])
            yield f"{label}, n = {n:,}", f"{seconds:.1f} s, {memory:.2f} GiB"


def latent_model(w, y):
    """A P-spline with a non-centred prior, a normal X, and X scaled by the error's sd."""
    with pm.Model() as model:
        x = w + SD * pm.Flat("offset", shape=len(w))
        pm.Potential(
            "x", pm.logp(pm.Normal.dist(pm.Normal("mean", 0.5, 1), pm.HalfNormal("sd", 1)), x)
        )
        pm.Normal("w", x, SD, observed=w)
        bends = pm.HalfNormal("roughness", 1) * pm.Normal("bends", shape=12)
        line = pm.Normal("level", 0, 3) + pm.Normal("slope", 0, 3) * np.linspace(-1, 1, 14)
        coefficients = line + pm.math.dot(np.linalg.pinv(np.diff(np.eye(14), 2, axis=0)), bends)
        mean = pmme.bspline(x, coefficients, support=(0, 1), knots=10)
        pm.Normal("y", mean, pm.HalfNormal("noise", 1), observed=y)
        pm.Deterministic(
            "curve", pmme.bspline(np.linspace(0, 1, 41), coefficients, support=(0, 1), knots=10)
        )
    return model


def sampling():
    """Count the curve's smallest bulk ESS, over the CPU time with and without setting up."""

    def rate(sample, model):
        start, wall = time.process_time(), time.perf_counter()
        idata = sample(model)
        seconds, wall = time.process_time() - start, time.perf_counter() - wall
        # The samplers report wall time, which a busy machine stretches.
        drawing = (idata.sample_stats.attrs | idata.posterior.attrs)["sampling_time"] * seconds / wall
        ess = float(az.ess(idata.posterior["curve"].to_dataset())["curve"].min())
        return f"{ess / drawing:.3g} a second; {ess / seconds:.3g} with {seconds - drawing:.0f} s to set up"

    def explicit(model):
        return pm.sample(model=model, nuts_sampler="nutpie", var_names=["curve"], **options)

    def summed(model):
        return model.sample(idata_kwargs={"log_likelihood": False}, **options).idata

    for n, draws in [(2000, 1000), (50_000, 400)]:
        w, y = data(n)
        options = {"draws": draws, "tune": draws // 2, "chains": 1}
        options |= {"random_seed": 0, "progressbar": False}
        for label, noise in [("default", "auto"), ("normal noise", pmme.Normal())]:
            model = pmme.RegressionModel(w, y, error=SD, support=(0, 1), noise=noise)
            yield f"`sample()`, {label}, n = {n:,}", rate(summed, model)
        yield f"Latent X, n = {n:,}", rate(explicit, latent_model(w, y))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cold, warm, large, sampling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)}; by default, all")
    print(f"| Case | PyMC {pm.__version__} |\n| --- | --- |")
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        for name in parser.parse_args().parts or parts:
            for row in parts[name]():
                print("| {} | {} |".format(*row), flush=True)
