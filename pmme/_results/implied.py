"""What a fit implies for the observed data: their likelihood, their moments, and new draws."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmme._model import moments
from pmme._model.design import Design
from pmme._model.estimated_sd import blend_kernels, kernels_by_error_sd
from pmme._model.objective import batch_log_likelihood
from pmme._model.problem import build_design, build_problem
from pmme._model.simulation import conditionals, draw_readings, draw_response
from pmme._numerics.evaluate import numeric
from pmme._results.curves import DensityCurve, MeanCurve
from pmme._results.record import Record
from pmme._splines.grid import Grid, cell_centres
from pmme._types import FloatArray

_CELLS = 200

_blend_kernels = numeric(blend_kernels)
_moments_given_x = numeric(moments.moments_given_x)


def fitted_design(record: Record, grid: Grid) -> Design:
    """Give the model on any grid, for the record's B-spline coefficients."""
    splines = {name: (part.basis, np.eye(part.size)) for name, part in record.parts.items()}
    return build_design(record.spec, record.data.measurement, record.scales, grid, splines)


def row_log_likelihood(record: Record, draws: FloatArray) -> FloatArray:
    """Give the log density of each row's (w, y), in the user's units, for each draw."""
    problem = build_problem(record.spec, record.data, scales=record.scales)
    units, z = problem.units, record.scalars.get("error_sd_z")
    design = fitted_design(record, units.grid)._replace(constants=problem.design.constants)
    vectors = draws.reshape(-1, draws.shape[-1])
    values = np.empty((len(vectors), len(units.counts)))
    stacks = [] if z is None else kernels_by_error_sd(units, units.slices)
    for place, (batch, rows) in enumerate(zip(units.batches, units.slices, strict=True)):
        for k, vector in enumerate(vectors):
            if z is not None:
                batch = batch._replace(kernel=_blend_kernels(stacks[place], np.asarray(z.flat[k])))
            values[k, rows] = batch_log_likelihood(design, record.split(vector), batch)
    return problem.to_rows(values).reshape(*draws.shape[:-1], -1)


def simulate(
    record: Record, draws: FloatArray, error_sd_z: FloatArray, rng: np.random.Generator
) -> dict[str, FloatArray]:
    """Draw a new X, then W and Y, for every row and each row of `draws`."""
    measurement, scales, grid = (
        record.data.measurement,
        record.scales,
        Grid(record.spec.support, _CELLS),
    )
    design, covariates = fitted_design(record, grid), scales.covariates(record.data)
    size, replicates = measurement.readings.shape
    w, y = np.empty((2, len(draws), size))
    for k, coefficients in enumerate(map(record.split, draws)):
        _, population, components = conditionals(design, coefficients, covariates)
        own = measurement.scaled(np.exp(measurement.log_sd_error * error_sd_z[k]))
        uniform = rng.random((size, 1 + replicates))
        drawn, cell = draw_readings(own, design, coefficients, grid, population, uniform)
        w[k] = drawn.w
        if design.family:
            y[k] = scales.y_shift + scales.y_scale * draw_response(design, components, cell, rng)
    return {"w": w, "y": y} if design.family else {"w": w}


class GivenW(NamedTuple):
    """The density of W, and the mean and sd of Y given W where the fit has them."""

    density: FloatArray
    mean: FloatArray | None = None
    sd: FloatArray | None = None


def given_w(record: Record, w: FloatArray) -> GivenW:
    """Average over a spread of the rows, each with its own error law and covariates."""
    scales, sketch, grid = record.scales, record.data.sketch(300), Grid(record.spec.support, _CELLS)
    centres = cell_centres(_CELLS)
    if record.is_spline:
        vectors = record.point[None]
        if record.method == "bayes" and record.draws is not None:
            # The mean of a mixture's coefficients need not be a good fit itself.
            vectors = record.draws.reshape(-1, len(record.point))
            vectors = vectors[:: max(len(vectors) // 20, 1)]
        design = fitted_design(record, grid)
        parts = (
            _moments_given_x(design, record.split(v), scales.covariates(sketch)) for v in vectors
        )
        sums = [[mass, *(mass * power for power in powers)] for mass, *powers in parts]
        weighted = list(np.mean(sums, axis=0))
    else:
        mass = DensityCurve(record).values(centres)[None] * scales.support.width / _CELLS
        weighted = [mass]
        if record.spec.family:
            weighted.append(
                mass * (MeanCurve(record).values(centres) - scales.y_shift) / scales.y_scale
            )

    errors, totals = sketch.measurement, np.zeros((len(weighted), len(w)))
    if record.method == "naive":
        errors = replace(errors, sd=np.array(0.0))
    laws = np.column_stack(np.broadcast_arrays(errors.sd, errors.count, sketch.w)[:2])
    for sd, count in np.unique(laws, axis=0):
        law = replace(errors, readings=w[:, None], sd=np.array(sd), count=np.array(int(count)))
        shares = (laws == (sd, count)).all(axis=1) / len(laws)
        pooled = [shares @ np.broadcast_to(part, (len(laws), _CELLS)) for part in weighted]
        totals += np.array(pooled) @ law.kernel(grid).values.T

    density, *powers = totals
    powers = [np.where(density > 1e-12, power / density, np.nan) for power in powers]
    mean = scales.y_shift + scales.y_scale * powers[0] if powers else None
    sd = scales.y_scale * np.sqrt(np.abs(powers[1] - powers[0] ** 2)) if powers[1:] else None
    return GivenW(density / scales.support.width, mean, sd)
