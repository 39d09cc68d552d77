"""Make units by merging rows that are alike, for any measurement and with any covariates.

Rows are first rounded, finely if they are few. The model includes that rounding, so it adds no
bias. In a large sample it widens intervals by about 1%.
"""

from typing import Any

import numpy as np
from scipy import sparse

from pmme._inputs.observations import SKETCH_ROWS, Observations, spread_rows
from pmme._model.binning import choose_y_step
from pmme._model.measurement.additive import Additive
from pmme._model.measurement.base import Measurement
from pmme._model.measurement.shapes import NORMAL
from pmme._model.scales import Scales
from pmme._model.units import Units
from pmme._numerics.groups import group_rows
from pmme._numerics.linalg import square_root
from pmme._splines.grid import Grid
from pmme._types import FloatArray, IntArray

#: Up to this many rows, merging would save little.
MANY_ROWS = 10_000
#: The bins for many rows: of readings in sds of their error, of the covariates' tilt in 1 / sd(X),
#: and of their term on the scale of a link. Each holds about 2% of the variance that it rounds.
_READING_STEP, _TILT_STEP, _OFFSET_STEP = 0.5, 0.5, 0.2
#: The bins of y for few rows and for many, in steps of `choose_y_step`.
_Y_STEPS = 0.5, 2.0


def merge_readings(measurement: Measurement) -> tuple[Measurement, IntArray]:
    """Give the distinct rows of a measurement, and which of them each row is."""
    matrices = (values.reshape(len(values), -1).T for values in measurement.columns().values())
    index, example = group_rows(column for matrix in matrices for column in matrix)
    return measurement.take(example), index


def group_units(
    data: Observations,
    scales: Scales,
    grid: Grid,
    continuous: bool,
    pilot: dict[str, FloatArray] | None = None,
) -> Units:
    """Merge rows with the same rounded readings and response.

    Rows with covariates are merged only if a `pilot` fit has coefficients for them. A row's
    likelihood then depends on its covariates, near that fit, through one number for each term.
    """
    y, covariates = scales.response(data), scales.covariates(data)
    many = data.size > MANY_ROWS and (pilot is not None or not covariates)
    coarse = data.measurement.binned(grid, _READING_STEP if many else 0.0)
    measurement, w_index = merge_readings(coarse)
    if covariates and not many:
        # y is left as it is, but the blur keeps a noise sd from collapsing onto one row.
        ones, blur = np.ones(data.size), _y_step(data, y, many) ** 2 if continuous else 0.0
        return Units(
            grid, measurement, w_index, ones, y, covariates, blur, lambda: sparse.diags_array(ones)
        )

    pilot, levels, y_step = pilot or {}, {}, 0.0
    shifts = {name: z @ pilot[name] for name, z in covariates.items()}
    if "tilt" in shifts:
        # The tilt acts on X's spread before the reading is known, and on its spread after.
        sketch = data.sketch().measurement
        spread = np.sqrt(sketch.estimate.std() * max(np.median(sketch.row_sd), grid.step))
        levels["tilt"] = _round(shifts["tilt"], _TILT_STEP * grid.support.width / spread)
    if y is not None and continuous:
        y = y - shifts.get("effects", 0.0)
        y = _round(y, y_step := _y_step(data, y, many))
    elif "effects" in shifts:
        levels["effects"] = _round(shifts["effects"], _OFFSET_STEP)
    keys: list[Any] = [w_index, *levels.values()]
    group, example = group_rows(keys if y is None else [*keys, y])
    counts = np.bincount(group).astype(float)
    bins: IntArray = np.arange(len(example))
    if covariates:
        bins, counts, covariates = _pair_covariates(
            covariates, [pilot[n] for n in levels], group, counts
        )
    y = None if y is None else y[example[bins]]
    if y is not None and continuous and "effects" in shifts:
        y = y + covariates["effects"] @ pilot["effects"]

    def shares() -> sparse.csr_array:
        in_bin = sparse.csr_array((np.ones(len(group)), (np.arange(len(group)), group)))
        return in_bin @ sparse.csr_array(
            (1 / np.bincount(bins)[bins], (bins, np.arange(len(bins))))
        )

    index, levels = w_index[example[bins]], {n: v[example[bins]] for n, v in levels.items()}
    return Units(grid, measurement, index, counts, y, covariates, y_step**2, shares, levels)


def assigned_units(data: Observations, scales: Scales, grid: Grid) -> Units:
    """Share each row among the cells that its X may be in, for the density of an assigned X."""
    rows = group_units(data, scales, grid, continuous=False)
    chances = rows.kernel.values[rows.w_index]
    chances = chances / chances.sum(axis=1, keepdims=True)
    none, one = np.array(0.0), np.array(1)
    cells = Additive(readings=grid.centres[:, None], shape=NORMAL, sd=none, count=one)
    shares: Any = rows.shares
    index, counts = np.arange(grid.size), rows.counts @ chances
    return Units(grid, cells, index, counts, None, {}, 0.0, lambda: shares() @ chances)


def _y_step(data: Observations, y: Any, many: bool) -> float:
    some = spread_rows(len(y), SKETCH_ROWS)
    return _Y_STEPS[many] * choose_y_step(data.measurement.estimate[some], y[some])


def _round(values: FloatArray, step: float) -> FloatArray:
    return np.round(values / step) * step + 0.0


def _pair_covariates(
    covariates: dict[str, FloatArray],
    binned: list[FloatArray],
    group: IntArray,
    counts: FloatArray,
) -> tuple[IntArray, FloatArray, dict[str, FloatArray]]:
    """Stand for each bin by two units, either side of its mean covariates.

    The means keep the score in the covariates' coefficients. The deviations keep its variance and
    the information, since they are scaled to have the scatter that the rows have within bins.
    Give each unit's bin, count and covariates.
    """
    z, rng = max(covariates.values(), key=lambda matrix: matrix.shape[1]), np.random.default_rng(0)
    means = np.column_stack([np.bincount(group, column) for column in z.T]) / counts[:, None]
    within, signs, size = z - means[group], rng.choice([-1.0, 1.0], len(z)), z.shape[1]
    scatter = within.T @ within
    # A signed sum of a bin's rows, unlike one of them, shows even a rare category.
    sums = np.column_stack([np.bincount(group, column * signs) for column in within.T])
    # Most bins hold few rows. A sample of those, with deviations to match, stands for them all.
    chance = np.minimum(counts / counts.mean(), 1)
    split = (counts > 1) & (rng.random(len(counts)) < chance)
    drawn = sums * (split / np.sqrt(counts * chance))[:, None]

    # A pair that deviated both along and across the `binned` coefficients would add noise to the
    # score, so each does one or the other.
    b = np.reshape([np.pad(own, (0, size - len(own))) for own in binned], (-1, size)).T
    along = b @ np.linalg.pinv(b.T @ scatter @ b) @ b.T @ scatter
    first, deviations = np.cumsum(split) % 3 == 0, np.zeros_like(means)
    jitter = 1e-12 * (np.trace(scatter) + 1) * np.eye(size)
    for own, part in (first, along), (~first, np.eye(size) - along):
        raw = drawn[own] @ part
        found = square_root(raw.T * counts[own] @ raw + jitter)
        deviations[own] = (
            raw @ (square_root(part.T @ scatter @ part + jitter) @ np.linalg.inv(found)).T
        )

    bins = np.repeat(np.arange(len(counts)), 1 + split)
    sides = np.where(np.diff(bins, prepend=-1) > 0, 1.0, -1.0)
    paired, each = means[bins] + sides[:, None] * deviations[bins], counts / (1 + split)
    return bins, each[bins], {name: paired[:, : z.shape[1]] for name, z in covariates.items()}
