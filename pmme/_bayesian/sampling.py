"""NUTS on the PyMC model."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from tqdm import tqdm

from pmme._bayesian.interrupts import sample_until_interrupted
from pmme._bayesian.model import noise_levels
from pmme._bayesian.sampler_options import SamplerOptions, read_options
from pmme._frequentist.mode import Mode
from pmme._messages import check_count
from pmme._model.population import LOG_WEIGHT
from pmme._model.problem import Problem
from pmme._model.rough import reliability
from pmme._numerics.linalg import inverse_root
from pmme._numerics.resampling import make_rng
from pmme._types import FloatArray, Seed

#: R-hat splits a chain in two, and needs a variance from each half.
_LEAST_DRAWS = 4
#: Each `target_accept`, and how many iterations then go to a draw that is kept.
_EFFORTS = [(0.9, 1), (0.99, 2), (0.997, 5)]


class Draws(NamedTuple):
    """Every array has chains and draws for its first two axes."""

    coefficients: FloatArray
    scalars: dict[str, FloatArray]
    sample_stats: dict[str, Any]
    #: How they were drawn: "target_accept", "thinning" and "sampling_time", where they are known.
    attrs: dict[str, float]
    interrupted: bool = False


def posterior_runs(
    problem: Problem,
    mode: Mode,
    model: pm.Model,
    *,
    draws: int,
    tune: int,
    chains: int,
    random_seed: Seed,
    progressbar: bool,
    **options: Any,
) -> Iterator[Draws]:
    """Sample with more and more effort, for as long as the caller asks for another run.

    There is only one run if the user has set the sampler's steps, or given a `trace` to fill. None
    follows an interrupt, which is raised if it leaves too few draws.
    """
    defaults = {
        "draws": check_count("draws", draws, _LEAST_DRAWS),
        "tune": check_count("tune", tune, 1),
        "chains": check_count("chains", chains, 1),
        "random_seed": int(make_rng(random_seed).integers(2**31)),
        "progressbar": progressbar,
        "quiet": not progressbar,
        "compute_convergence_checks": False,
    }
    chosen = read_options(defaults | options)
    if chosen.sets_steps:
        yield _run(problem, model, chosen, 1)
        return
    for attempt, (target, thin) in enumerate(_EFFORTS[_looks_hard(problem, mode) :]):
        if attempt and progressbar:
            tqdm.write("The diagnostics fell short. Sampling again, with shorter steps.")
        effort = chosen.with_effort(target, draws * thin, tune * min(thin, 2))
        yield (sampled := _run(problem, model, effort, thin))
        if sampled.interrupted or "trace" in chosen.general:
            return


def _looks_hard(problem: Problem, mode: Mode) -> bool:
    """Guess whether the posterior is far from normal, to save a run that would fail.

    It is where the data say little about X. It is also where the support has an empty end: the log
    density there is free to fall, but meets a wall when it rises.
    """
    root = inverse_root(mode.curvature)[mode.prior.slices["density"]]
    errors = np.linalg.norm(problem.design.terms["density"].columns[LOG_WEIGHT] @ root, axis=1)
    return bool(errors.max() > 2.5 or reliability(problem.data.sketch().measurement) < 0.5)


def _run(problem: Problem, model: pm.Model, options: SamplerOptions, thin: int) -> Draws:
    with warnings.catch_warnings():
        # NumPy's BLAS does the work that matters, whether or not PyTensor has found one.
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        # ArviZ takes a run that was interrupted early for one with its axes swapped.
        warnings.filterwarnings("ignore", "Found chain dimension to be longer|More chains")
        run = sample_until_interrupted(model, options.arguments(), _LEAST_DRAWS * thin)
    values = {rv.name: run.posterior[rv.name].to_numpy()[:, ::thin] for rv in model.free_RVs}
    stats = {
        str(name): array.to_numpy()[:, ::thin]
        for name, array in run.sample_stats.data_vars.items()
        if array.dims == ("chain", "draw") and array.dtype.kind in "biuf"
    }
    if "diverging" in stats:
        # Thinning must not hide a divergence.
        windows = run.sample_stats["diverging"].coarsen(draw=thin, boundary="pad")
        stats["diverging"] = windows.sum().to_numpy() > 0
    attrs = {
        "target_accept": options.nuts.get("target_accept"),
        "thinning": thin,
        "sampling_time": run.posterior.attrs.get("sampling_time"),
    }
    known = {name: float(value) for name, value in attrs.items() if value is not None}
    return Draws(*_assemble(problem, values), stats, known, run.interrupted)


def sample_prior(problem: Problem, model: pm.Model, draws: int, rng: np.random.Generator) -> Draws:
    values = pm.draw(
        model.free_RVs, check_count("draws", draws, 2), random_seed=rng, mode="FAST_COMPILE"
    )
    named = {rv.name: value[None] for rv, value in zip(model.free_RVs, values, strict=True)}
    return Draws(*_assemble(problem, named), {}, {})


def _assemble(
    problem: Problem, values: dict[str, FloatArray]
) -> tuple[FloatArray, dict[str, FloatArray]]:
    """Put the coefficients that have the user's own priors back among the others."""
    vector = values.pop("coefficients")
    for name, shown in noise_levels(problem).items():
        if shown in values:
            level = problem.spec.noise_parameters[name].from_shown(
                values[shown], problem.scales.y_scale
            )
            vector = np.insert(vector, problem.prior.slices[name].start, level, axis=-1)
    return vector, values
