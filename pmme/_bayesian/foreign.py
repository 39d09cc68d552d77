"""Sample a user's own PyMC model as pmme does its own: with no compilation, and a learned flow."""

from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.stats.convergence import run_convergence_checks

from pmme._bayesian.interpreted import Interpreted
from pmme._bayesian.sampling import FIRST_TARGET, checked_options, run_quietly
from pmme._compat import make_idata, observed_variables
from pmme._messages import ConvergenceWarning, warn
from pmme._numerics.evaluate import link


def sample_foreign(model: pm.Model, **options: Any) -> Any:
    if model.discrete_value_vars:
        raise ValueError(
            "NUTS cannot sample a discrete variable, and this model has one. Use `pm.sample`."
        )
    chosen = checked_options(**options)
    if not chosen.sets_steps:
        chosen = chosen.with_effort(FIRST_TARGET, options["draws"], options["tune"])
    if chosen.interpreted:
        sample = partial(Interpreted(model, foreign=True).sample, cores=1)
    else:
        sample = partial(pm.sample, model=model)
    run = run_quietly(model, sample, chosen, 1)

    def labelled(arrays: dict[str, Any], *first: str) -> xr.Dataset:
        variables = {}
        for name, array in arrays.items():
            known = model.named_vars_to_dims.get(name, [None] * (array.ndim - len(first)))
            dims = [dim or f"{name}_dim_{k}" for k, dim in enumerate(known)]
            variables[name] = (*first, *dims), np.asarray(array)
        sizes = xr.Dataset(variables).sizes
        coords = {dim: list(model.coords.get(dim) or range(size)) for dim, size in sizes.items()}
        return xr.Dataset(variables, coords)

    draws = {v.name: run.posterior[v.name] for v in (*model.free_RVs, *model.deterministics)}
    stats = {str(name): v for name, v in run.sample_stats.items() if v.dtype.kind in "biuf"}
    data = [model.rvs_to_values[rv] for rv in observed_variables(model)]
    names = [rv.name for rv in observed_variables(model)]
    groups = {
        "posterior": labelled(draws, "chain", "draw"),
        "sample_stats": labelled(stats, "chain", "draw"),
        "observed_data": labelled(dict(zip(names, link([], data)(), strict=True))),
    }
    idata = make_idata(groups)
    faults = [f.message for f in run_convergence_checks(idata, model) if f.level != "debug"]
    if faults := ["Sampling was interrupted."] * run.interrupted + faults:
        warn(" ".join(faults), ConvergenceWarning)
    return idata
