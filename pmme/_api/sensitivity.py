"""A model's data under other error laws."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pmme._inputs.observations import Observations
from pmme._inputs.readings import Readings
from pmme._messages import is_number
from pmme._model.measurement.additive import Additive
from pmme._model.measurement.berkson import Berkson
from pmme._model.measurement.by_reading import ByReading
from pmme._model.measurement.counts import Counts
from pmme._model.measurement.laws import _SciPyLaw, resolve_error
from pmme._model.measurement.lognormal import Multiplicative
from pmme._model.measurement.varying import Varying


def label_errors(errors: Any) -> dict[Any, Any]:
    if isinstance(errors, str) or not isinstance(errors, Iterable):
        raise TypeError(f"`errors` must be a list of sds, or a dict of laws, not {errors!r}.")
    if not isinstance(errors, Mapping):
        errors = list(errors)
        if not all(map(is_number, errors)):
            raise TypeError(
                "A list of `errors` holds only sds. Give laws in a dict that labels them, as in "
                '`{"heavy tails": pmme.Laplace(0.3)}`.'
            )
        errors = {float(sd): sd for sd in errors}
    if not errors:
        raise ValueError("`errors` is empty. Give the error sds to try, as in `[0, 0.2, 0.4]`.")
    return dict(errors)


def with_error(data: Observations, error: Any) -> Observations:
    """A number is the sd of the model's own additive law, or of a normal if that was learned."""
    if data.chunks:
        raise ValueError("`sensitivity` does not support Dask data. Build a model for each error.")
    old, law = data.measurement, resolve_error(error)
    if is_number(error) and isinstance(old, Counts | Multiplicative):
        raise ValueError(f"A {old.name} error has no one sd, so give `errors` as a dict of laws.")
    if is_number(error) and isinstance(old, Additive | Varying):
        if old.name != "normal" or old.bias:
            law = _SciPyLaw(error, old.shape, -old.bias if old.assigned else old.bias)
        law = Berkson(law) if old.assigned else law

    columns = {} if old.exact is None else {"exact": old.exact}
    for name, values in law._columns().items():
        if isinstance(values, str) or np.shape(values) != (data.size,):
            raise ValueError(
                f"A model does not keep its table, so in `errors` give `{name}` as a number, or as "
                f"an array for the {data.size} rows in use."
            )
        if isinstance(values, pd.Series) and not values.index.equals(data.rows):
            raise ValueError(f"In `errors`, `{name}` has another index than the rows. Align them.")
        columns[name] = np.array(values, dtype=float)
    shifts = np.array(list(old.shifts.values()) or [0.0])
    if isinstance(old, Counts):
        values = np.round(old.readings * np.reshape(old.size, (-1, 1)))
    elif isinstance(old, Multiplicative):
        values = old.readings * np.exp(shifts)
    else:
        values = old.readings + shifts
    censored = old.censored if isinstance(old, ByReading) else None
    if isinstance(old, ByReading) and censored is not None:
        columns |= {"lower": old.lower, "upper": old.upper}
    names = list(old.shifts) or [f"reading {k + 1}" for k in range(values.shape[1])]
    readings = Readings(values, names, data.rows, columns, censored, survey=data.survey)
    return replace(data, measurement=law._measure(readings), law=law)
