"""Linear binning on a lattice of (w, y), and the error law integrated over the cells of X.

Sharing a row among its neighbouring lattice points is the average of rounding it at random. The
model includes that rounding, so binning loses a little information but adds no bias.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from pmme._inputs.errors import Errors
from pmme._types import FloatArray, IntArray

#: No reading is ever quite impossible, so that a log-likelihood is always finite.
KERNEL_FLOOR = 1e-30

# A lattice point is one integer: 11 bits of replicate count, 20 of w and 32 of y.
_W_SPAN, _Y_SPAN = 2**20, 2**32
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(6)


@dataclass(frozen=True)
class Lattice:
    """Points on the unit scale. Those in w include the centres of the `cells` cells of X."""

    cells: int
    w_step: float
    y_step: float
    exact: bool

    @property
    def w_blur(self) -> float:
        """Exact readings fall on the cell centres themselves, where sharing only interpolates."""
        return 0.0 if self.exact else self.w_step

    def count(self, w: FloatArray, y: FloatArray | None, replicates: IntArray) -> pd.Series:
        """Give the weight at each occupied point."""
        base, corners = self._locate(w, y, replicates)
        codes, keys = pd.factorize(base)
        offsets, sums = zip(
            *((at, np.bincount(codes, share)) for at, share in corners), strict=True
        )
        return _total(np.add.outer(offsets, keys).ravel(), np.concatenate(sums))

    def shares(
        self, w: FloatArray, y: FloatArray | None, replicates: IntArray, keys: pd.Index
    ) -> sparse.csr_array:
        """Give the share of each row at each of the occupied points `keys`."""
        base, corners = self._locate(w, y, replicates)
        rows, shape = np.arange(len(w)), (len(w), len(keys))
        # A point that is not occupied has a share of 0, so any column serves for it.
        return sum(
            sparse.csr_array((share, (rows, keys.get_indexer(base + offset).clip(0))), shape)
            for offset, share in corners
        )

    def points(self, keys: IntArray) -> tuple[IntArray, IntArray, FloatArray]:
        """Give the replicate count, the w step number and the y of lattice points."""
        rest, y = np.divmod(keys, _Y_SPAN)
        replicates, w = np.divmod(rest, _W_SPAN)
        return replicates, w - _W_SPAN // 2, (y - _Y_SPAN // 2) * self.y_step

    def kernel(self, errors: Errors, steps: IntArray) -> FloatArray:
        """Give `cell_kernel` at these w step numbers, for one law and with the rounding."""
        # Only the distance between a point and a cell matters, and few distances are distinct.
        half_cell = 0.5 / self.cells
        unit = min(self.w_step, 2 * half_cell)
        apart = steps[:, None] * round(self.w_step / unit)
        apart = apart - np.arange(self.cells) * round(2 * half_cell / unit)
        codes, distances = pd.factorize(apart.ravel())

        shift, weights = (_POINTS + 1) / 2, _WEIGHTS * (1 - _POINTS) / 4
        shifted = distances[:, None] * unit + self.w_blur * np.concatenate([shift, -shift])
        mass = errors.cdf(shifted + half_cell) - errors.cdf(shifted - half_cell)
        density = mass @ np.tile(weights, 2) * self.cells
        return np.maximum(density, KERNEL_FLOOR)[codes].reshape(apart.shape)

    def _locate(
        self, w: FloatArray, y: FloatArray | None, replicates: IntArray
    ) -> tuple[IntArray, Iterator[tuple[int, FloatArray]]]:
        first = 0.5 / self.cells
        w = np.clip(w, first, 1 - first) if self.exact else w
        w_step, w_share = _split((w - first) / self.w_step, _W_SPAN)
        y_step, y_share = _split(np.zeros(1) if y is None else y / self.y_step, _Y_SPAN)
        corners = (
            (w_up * _Y_SPAN + y_up, np.abs(1 - w_up - w_share) * np.abs(1 - y_up - y_share))
            for w_up in (0, 1)
            for y_up in ((0, 1) if y_share.any() else (0,))
        )
        return (replicates * _W_SPAN + w_step) * _Y_SPAN + y_step, corners


def _split(position: FloatArray, span: int) -> tuple[IntArray, FloatArray]:
    position = np.clip(position, -span // 2, span // 2 - 2)
    below = np.floor(position + 1e-9)
    share = position - below
    return below.astype(np.int64) + span // 2, np.where(share < 1e-9, 0.0, share)


def merge_counts(parts: Iterable[pd.Series]) -> pd.Series:
    keys, counts = zip(*((part.index, part.to_numpy()) for part in parts), strict=True)
    return _total(np.concatenate(keys), np.concatenate(counts))


def _total(keys: IntArray, counts: FloatArray) -> pd.Series:
    distinct, codes = np.unique(keys, return_inverse=True)
    totals = np.bincount(codes, counts)
    return pd.Series(totals[totals > 0], distinct[totals > 0])


def cell_kernel(errors: Errors, w: FloatArray, cells: int) -> FloatArray:
    """Give the density of each reading when X is uniform on each cell: rows by cells.

    Integrating over the cell keeps it right for an error that is bounded, or small beside a cell.
    """
    below = errors.cdf(w[:, None] - np.linspace(0, 1, cells + 1))
    return np.maximum(-np.diff(below, axis=1) * cells, KERNEL_FLOOR)


def choose_w_step(sd: float, cells: int) -> float:
    """Keep the rounding small beside the error, in a whole fraction or multiple of a cell."""
    if sd == 0:
        return 1 / cells
    if sd * cells < 3:
        return 1 / cells / min(np.ceil(3 / (sd * cells)), 4)
    return max(1, np.floor(cells * min(sd / 6, max(1 / 64, sd / 30)))) / cells


def choose_y_step(w: FloatArray, y: FloatArray) -> float:
    """Take a fraction of the spread of y about its trend in w, where that spread is least."""
    return float(np.clip(np.quantile(spreads_about_trend(w, y), 0.2) / 4, 0.01, 0.25))


def spreads_about_trend(w: FloatArray, y: FloatArray) -> FloatArray:
    """Give a robust sd of a standardised y about a line in w, in each of several ranges of w."""
    order = np.lexsort((y, w))
    groups = np.array_split(order, int(np.clip(len(w) // 40, 1, 12)))
    spreads = []
    for group in groups:
        design = np.column_stack([np.ones(len(group)), w[group] - w[group].mean()])
        residuals = y[group] - design @ np.linalg.lstsq(design, y[group].clip(-5, 5))[0]
        spreads.append(np.subtract(*np.quantile(residuals, [0.84, 0.16])) / 2)
    return np.array(spreads)
