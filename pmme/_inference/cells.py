"""The data as batches of cells: lattice points when rows share an error law, otherwise the rows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pmme._graphs.likelihood import ERROR_SD_POINTS, Batch
from pmme._inputs.binning import Lattice, cell_kernel, choose_w_step, choose_y_step, merge_counts
from pmme._inputs.errors import Errors
from pmme._inputs.observations import Observations
from pmme._inputs.scales import Scales, UnitData
from pmme._types import FloatArray, IntArray

_BIN_ROWS = 250_000
#: Small enough for a batch's arrays to stay in the processor's cache.
_BATCH_ENTRIES = 60_000


@dataclass(frozen=True, eq=False)
class Cells(ABC):
    """`errors` has each cell's law on the unit scale, and `counts` its weight."""

    nodes: int
    errors: Errors
    counts: FloatArray

    y_blur = 0.0

    @abstractmethod
    def whole(self) -> Batch:
        """Give all the cells as one batch."""

    @abstractmethod
    def to_rows(self, values: FloatArray, data: UnitData) -> FloatArray:
        """Carry values from the cells, on the last axis, to the rows."""

    @abstractmethod
    def quadrature_kernel(self, errors: Errors) -> FloatArray:
        """Give the kernel of one law, as the cells see it, at even steps over all likely w."""

    @abstractmethod
    def without_y(self) -> "Cells":
        """Give the cells of `w` alone, one for each row of the kernel."""

    @cached_property
    def batches(self) -> list[Batch]:
        return [self.whole()]

    def scale_error(self, factor: float) -> "Cells":
        return replace(self, errors=replace(self.errors, sd=np.asarray(self.errors.sd * factor)))

    def kernels_by_error_sd(self, log_sd_error: float) -> FloatArray:
        """Stack the kernels that `blend_kernels` takes."""
        factors = np.exp(log_sd_error * ERROR_SD_POINTS)
        return np.stack([self.scale_error(factor).whole().kernel for factor in factors])

    def recount(self, counts: FloatArray) -> "Cells":
        """Give the cells other counts, without computing their kernel again."""
        parts = np.split(counts, np.cumsum([len(batch.counts) for batch in self.batches])[:-1])
        batches = [b._replace(counts=part) for b, part in zip(self.batches, parts, strict=True)]
        return replace(self, counts=counts)._holding(batches)

    def _holding(self, batches: list[Batch]) -> "Cells":
        self.__dict__["batches"] = batches
        return self


@dataclass(frozen=True, eq=False)
class BinnedCells(Cells):
    lattice: Lattice
    keys: pd.Index
    has_y: bool
    continuous: bool

    @property
    def y_blur(self) -> float:  # type: ignore[override]
        return self.lattice.y_step**2 / 6 if self.continuous else 0.0

    def whole(self) -> Batch:
        replicates, steps, y = self.lattice.points(self.keys.to_numpy())
        kernels: list[FloatArray] = []
        w_index = np.empty(len(steps), dtype=np.int64)
        for count in np.unique(replicates):
            group = replicates == count
            used, index = np.unique(steps[group], return_inverse=True)
            w_index[group] = index + sum(len(kernel) for kernel in kernels)
            kernels.append(self.lattice.kernel(replace(self.errors, count=np.array(count)), used))
        if not self.has_y:
            return Batch(np.vstack(kernels), self.counts)
        levels, y_index = np.unique(y, return_inverse=True)
        return Batch(np.vstack(kernels), self.counts, levels, None, w_index, y_index)

    def quadrature_kernel(self, errors: Errors) -> FloatArray:
        step = self.lattice.w_step
        stride = max(1, round(1 / self.nodes / step))
        return self.lattice.kernel(errors, stride * _likely_steps(errors, stride * step))

    def without_y(self) -> Cells:
        (batch,) = self.batches
        counts = np.bincount(batch.w_index, self.counts).astype(float)
        return replace(self, counts=counts)._holding([Batch(batch.kernel, counts)])

    def to_rows(self, values: FloatArray, data: UnitData) -> FloatArray:
        shares = self.lattice.shares(data.w, data.y, data.errors.count, self.keys)
        return (shares @ values.T).T


@dataclass(frozen=True, eq=False)
class RowCells(Cells):
    w: FloatArray
    y: Any
    covariates: Any

    def whole(self) -> Batch:
        kernel = np.vstack([batch.kernel for batch in self.batches])
        return Batch(kernel, self.counts, self.y, self.covariates)

    @cached_property
    def batches(self) -> list[Batch]:
        size = _BATCH_ENTRIES // self.nodes
        return [
            Batch(
                cell_kernel(self.errors.take(rows), self.w[rows], self.nodes),
                *(None if a is None else a[rows] for a in (self.counts, self.y, self.covariates)),
            )
            for rows in (slice(start, start + size) for start in range(0, len(self.w), size))
        ]

    def quadrature_kernel(self, errors: Errors) -> FloatArray:
        sd = float(errors.row_sd)
        step = max(np.ceil(sd / 0.2), sd * self.nodes // 4) / self.nodes
        return cell_kernel(
            errors, 0.5 / self.nodes + step * _likely_steps(errors, step), self.nodes
        )

    def without_y(self) -> Cells:
        return replace(self, y=None)._holding([b._replace(y=None) for b in self.batches])

    def to_rows(self, values: FloatArray, data: UnitData) -> FloatArray:
        return values


def _likely_steps(errors: Errors, step: float) -> IntArray:
    reach = np.clip(errors.ppf(np.array([1e-5, 1 - 1e-5])), *errors.row_sd * np.array([-10, 10]))
    return np.arange(int(reach[0] / step) - 2, int((1 + reach[1]) / step) + 3)


def row_cells(data: Observations, scales: Scales, nodes: int) -> RowCells:
    unit = scales.apply(data)
    return RowCells(nodes, unit.errors, np.ones(len(unit.w)), unit.w, unit.y, unit.covariates)


def bin_cells(data: Observations, scales: Scales, nodes: int, discrete: bool) -> BinnedCells:
    sketch = scales.apply(data.sketch())
    continuous = sketch.y is not None and not discrete
    sd = float(np.min(sketch.errors.row_sd))
    y_step = choose_y_step(sketch.w, sketch.y) if continuous else 1.0
    lattice = Lattice(nodes, choose_w_step(sd, nodes), y_step, exact=sd == 0)

    def count(chunk: Observations) -> pd.Series:
        unit = scales.apply(chunk)
        return lattice.count(unit.w, unit.y, unit.errors.count)

    if data.chunks:
        counts = merge_counts(data.chunks.map(count, data))
    else:
        starts = range(0, data.size, _BIN_ROWS)
        counts = merge_counts(count(data.take(slice(k, k + _BIN_ROWS))) for k in starts)
    errors = replace(sketch.errors, count=lattice.points(counts.index.to_numpy())[0])
    weights = counts.to_numpy(copy=True)
    return BinnedCells(
        nodes, errors, weights, lattice, counts.index, data.y is not None, continuous
    )
