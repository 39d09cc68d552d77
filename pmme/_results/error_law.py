"""The size of the measurement error, as a fit has it."""

import numpy as np

from pmme._results.curves import DensityCurve
from pmme._results.record import POSTERIOR, Record
from pmme._types import FloatArray

LOG_SD = "error_log_sd"
#: An average over these quantiles of X leaves out the empty ends, where the sd is unknown.
PERCENTILES = (np.arange(200) + 0.5) / 200


def local_values(record: Record, name: str, vectors: FloatArray, x: FloatArray) -> FloatArray:
    """Give a local parameter on the unit scale of x, which becomes the last axis."""
    basis, own = record.parts[name].basis, record.split(vectors)[name]
    return own @ (np.ones((1, len(x))) if basis is None else basis.design(x).T)


def learned_sds(record: Record, vectors: FloatArray, x: FloatArray) -> FloatArray:
    return record.data.measurement.law_unit * np.exp(local_values(record, LOG_SD, vectors, x))


def average_learned_sd(record: Record, vectors: FloatArray, density: DensityCurve) -> FloatArray:
    """Give the root mean square of the sd over X."""
    return np.sqrt(
        np.mean(learned_sds(record, vectors, density.quantiles(PERCENTILES)) ** 2, axis=-1)
    )


def error_sd(record: Record, x: FloatArray) -> FloatArray:
    """Give the sd of one reading at the true x, which is on the unit scale."""
    measurement = record.data.measurement
    if LOG_SD in record.parts:
        vectors = (
            record.spread_of_draws(200) if record.uncertainty == POSTERIOR else record.point[None]
        )
        return learned_sds(record, vectors, x).mean(axis=0)
    return measurement.scaled(record.error_sd_factor).sd_at(record.spec.support.from_unit(x))


def bias_line(record: Record, vectors: FloatArray) -> dict[str, FloatArray]:
    """Give a and b, for readings whose mean is a + b x."""
    measurement, parts = record.data.measurement, record.split(vectors)
    if "error_gain" not in parts:
        return {}
    gain, offset = parts["error_gain"][..., 0], parts["error_offset"][..., 0]
    shift = measurement.unit * offset - measurement.origin * gain
    return {
        "error_intercept": measurement.intercept + measurement.slope * shift,
        "error_slope": measurement.slope * (1 + gain),
    }
