"""Everything that differs between PyMC 5 with ArviZ 0.x, and PyMC 6 with ArviZ 1.x."""

from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

from pmme._types import FloatArray

_OLD_ARVIZ = az.__version__.startswith("0.")
_OLD_PYMC = pm.__version__.startswith("5.")


def make_idata(groups: dict[str, xr.Dataset]) -> Any:
    """Give an `InferenceData` or a `DataTree`, whichever the installed ArviZ works with."""
    return az.InferenceData(**groups) if _OLD_ARVIZ else xr.DataTree.from_dict(groups)


def pointwise_loo(idata: Any) -> FloatArray:
    result = az.loo(idata, pointwise=True, **({"scale": "log"} if _OLD_ARVIZ else {}))
    return np.asarray(result.loo_i if _OLD_ARVIZ else result.elpd_i)


def nutpie_options(options: dict[str, Any]) -> dict[str, Any]:
    """PyMC 5 keeps `cores` from nutpie, so it has to be handed over separately."""
    if not _OLD_PYMC or "cores" not in options:
        return options
    extra = {"cores": options["cores"], **options.get("nuts_sampler_kwargs", {})}
    return options | {"nuts_sampler_kwargs": extra}
