"""What a fit implies for the observed data: their likelihood, their moments, and new draws."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmme._basis import cell_centres
from pmme._graphs import likelihood, moments
from pmme._graphs.evaluate import numeric
from pmme._graphs.likelihood import Design
from pmme._inference.problem import build_design, build_problem
from pmme._inputs.binning import cell_kernel
from pmme._results.curves import DensityCurve, MeanCurve
from pmme._results.record import Record
from pmme._types import FloatArray

_NODES = cell_centres(200)

_log_likelihood = numeric(likelihood.log_likelihood)
_blend_kernels = numeric(likelihood.blend_kernels)
_conditionals = numeric(likelihood.conditionals)
_moments_given_x = numeric(moments.moments_given_x)


def _design(record: Record, nodes: FloatArray, blur: float = 0.0) -> Design:
    columns = {name: part.basis and part.basis.design(nodes) for name, part in record.parts.items()}
    return build_design(record.spec, record.scales, nodes, columns, blur)


def row_log_likelihood(record: Record, draws: FloatArray) -> FloatArray:
    """Give the log density of each row's (w, y), in the user's units, for each draw."""
    problem = build_problem(record.spec, record.data, scales=record.scales)
    cells, design = problem.cells, _design(record, problem.nodes, problem.cells.y_blur)
    vectors, z = draws.reshape(-1, draws.shape[-1]), record.scalars.get("error_sd_z")
    if z is not None:
        kernels = cells.kernels_by_error_sd(record.data.errors.log_sd_error)
    values, start, first = np.empty((len(vectors), len(cells.counts))), 0, 0
    for batch in cells.batches:
        if z is not None:
            own = np.ascontiguousarray(kernels[:, first : first + len(batch.kernel)])
        for k, vector in enumerate(vectors):
            if z is not None:
                batch = batch._replace(kernel=_blend_kernels(own, np.asarray(z.flat[k])))
            values[k, start : start + len(batch.counts)] = _log_likelihood(
                design, record.split(vector), batch
            )
        start, first = start + len(batch.counts), first + len(batch.kernel)
    return problem.to_rows(values).reshape(*draws.shape[:-1], -1)


def simulate(
    record: Record, draws: FloatArray, error_sd_z: FloatArray, rng: np.random.Generator
) -> dict[str, FloatArray]:
    """Draw a new X, then W and Y, for every row and each row of `draws`."""
    data, scales, family = record.data, record.scales, record.spec.family
    design, covariates, size = _design(record, _NODES), scales.apply(data).covariates, len(data.w)
    w, y, rows = np.empty((len(draws), size)), np.empty((len(draws), size)), np.arange(size)
    for k, vector in enumerate(draws):
        log_prior, components = _conditionals(design, record.split(vector), covariates)
        cumulative, chance = np.cumsum(np.exp(log_prior), axis=1)[:, :-1], rng.random(size)
        if covariates is None:
            node = np.searchsorted(cumulative[0], chance)
        else:
            node = (cumulative < chance[:, None]).sum(axis=1)
        x = scales.support.from_unit((node + rng.random(size)) / len(_NODES))
        error = data.errors.ppf(rng.random(size)) * np.exp(data.errors.log_sd_error * error_sd_z[k])
        w[k] = x + error + data.errors.bias
        if family is None:
            continue
        chance = rng.random(size)
        for component in components:
            at = {
                n: np.broadcast_to(v, (size, len(_NODES)))[rows, node] for n, v in component.items()
            }
            y[k] = np.where(chance >= 0, family.draw(at, rng), y[k])
            chance -= np.exp(at.get("log_share", 0.0))
    return {"w": w} if family is None else {"w": w, "y": scales.y_shift + scales.y_scale * y}


class GivenW(NamedTuple):
    """The density of W, and the mean and sd of Y given W where the fit has them."""

    density: FloatArray
    mean: FloatArray | None = None
    sd: FloatArray | None = None


def given_w(record: Record, w: FloatArray) -> GivenW:
    """Average over a spread of the rows, each with its own error law and covariates."""
    scales, sketch = record.scales, record.scales.apply(record.data.sketch(300))
    if record.is_spline:
        vectors = record.point[None]
        if record.method == "bayes" and record.draws is not None:
            # The mean of a mixture's coefficients need not be a good fit itself.
            vectors = record.draws.reshape(-1, len(record.point))
            vectors = vectors[:: max(len(vectors) // 20, 1)]
        design = _design(record, _NODES)
        parts = (_moments_given_x(design, record.split(v), sketch.covariates) for v in vectors)
        sums = [[mass, *(mass * power for power in powers)] for mass, *powers in parts]
        weighted = list(np.mean(sums, axis=0))
    else:
        mass = DensityCurve(record).values(_NODES)[None] * scales.support.width / len(_NODES)
        weighted = [mass]
        if record.spec.family:
            weighted.append(
                mass * (MeanCurve(record).values(_NODES) - scales.y_shift) / scales.y_scale
            )

    errors, totals = sketch.errors, np.zeros((len(weighted), len(w)))
    if record.method == "naive":
        errors = replace(errors, sd=np.array(0.0))
    unit = scales.support.to_unit(w - record.data.errors.bias)
    laws = np.column_stack(np.broadcast_arrays(errors.sd, errors.count, sketch.w)[:2])
    for sd, count in np.unique(laws, axis=0):
        law = replace(errors, sd=np.array(sd), count=np.array(int(count)))
        shares = (laws == (sd, count)).all(axis=1) / len(laws)
        pooled = [shares @ np.broadcast_to(part, (len(laws), len(_NODES))) for part in weighted]
        totals += np.array(pooled) @ cell_kernel(law, unit, len(_NODES)).T

    density, *powers = totals
    powers = [np.where(density > 1e-12, power / density, np.nan) for power in powers]
    mean = scales.y_shift + scales.y_scale * powers[0] if powers else None
    sd = scales.y_scale * np.sqrt(np.abs(powers[1] - powers[0] ** 2)) if powers[1:] else None
    return GivenW(density / scales.support.width, mean, sd)
