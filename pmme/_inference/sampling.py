"""NUTS on the PyMC model."""

import importlib.util
import warnings
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from pmme._compat import nutpie_options
from pmme._graphs.families import from_shown
from pmme._inference.bayes_model import noise_levels
from pmme._inference.bootstrap import make_rng
from pmme._inference.problem import Problem
from pmme._inputs.support import reliability
from pmme._messages import check_count
from pmme._types import FloatArray, Seed

#: Arguments of `pm.sample` that only PyMC's own sampler heeds.
_OWN_SAMPLER = {"step", "init", "initvals", "trace", "callback", "mp_ctx"}
_RESERVED = {"model", "var_names", "return_inferencedata"}
#: The values of `target_accept`. A run with divergences is repeated once, at the next.
_TARGETS = (0.9, 0.99, 0.998)


class Draws(NamedTuple):
    """Every array has chains and draws for its first two axes."""

    coefficients: FloatArray
    scalars: dict[str, FloatArray]
    sample_stats: dict[str, Any]
    #: How they were drawn: the `target_accept` and the `sampling_time`, where they are known.
    attrs: dict[str, float]


def sample_posterior(
    problem: Problem,
    model: pm.Model,
    *,
    draws: int,
    tune: int,
    chains: int,
    random_seed: Seed,
    progressbar: bool,
    **options: Any,
) -> Draws:
    if reserved := _RESERVED & set(options):
        raise TypeError(
            f"`sample` sets {sorted(reserved)} itself. For full control, call "
            "`pm.sample(model=model.pymc_model)`."
        )
    nutpie = importlib.util.find_spec("nutpie") and not _OWN_SAMPLER & set(options)
    options = {
        "draws": check_count("draws", draws, 4),
        "tune": check_count("tune", tune, 1),
        "chains": check_count("chains", chains, 1),
        "random_seed": int(make_rng(random_seed).integers(2**31)),
        "progressbar": progressbar,
        "quiet": not progressbar,
        "nuts_sampler": "nutpie" if nutpie else "pymc",
        "compute_convergence_checks": False,
    } | options
    if {"step", "nuts", "target_accept"} & set(options):
        return _run(problem, model, options)
    # Where the data say little, the posterior is far from normal and needs short steps.
    for target in _TARGETS[1:] if reliability(problem.data) < 0.5 else _TARGETS[:2]:
        sampled = _run(problem, model, options | {"target_accept": target})
        if not np.any(sampled.sample_stats.get("diverging")):
            break
    return sampled


def _run(problem: Problem, model: pm.Model, options: dict[str, Any]) -> Draws:
    with warnings.catch_warnings():
        # NumPy's BLAS does the work that matters, whether or not PyTensor has found one.
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        idata = pm.sample(
            model=model,
            var_names=[rv.name for rv in model.free_RVs],
            **(nutpie_options(options) if options["nuts_sampler"] == "nutpie" else options),
        )
    values = {rv.name: idata.posterior[rv.name].to_numpy() for rv in model.free_RVs}
    stats = {
        str(name): array.to_numpy()
        for name, array in idata.sample_stats.data_vars.items()
        if array.dims == ("chain", "draw") and array.dtype.kind in "biuf"
    }
    attrs = {
        "target_accept": options.get("target_accept"),
        "sampling_time": idata.posterior.attrs.get("sampling_time"),
    }
    known = {name: float(value) for name, value in attrs.items() if value is not None}
    return Draws(*_assemble(problem, values), stats, known)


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
            level = from_shown(name, values[shown], problem.scales.y_scale)
            vector = np.insert(vector, problem.prior.slices[name].start, level, axis=-1)
    return vector, values
