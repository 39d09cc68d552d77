"""Tests that the curve is flat, and that it is straight, on the scale of the link.

The statistic is Wald's, with the covariance of the intervals. That allows for smoothing bias, but
the penalty does not bend a line, so under either hypothesis the estimate varies by less. The
statistic is then a weighted sum of chi-squares, in which a wiggle counts as far as it was fitted.
"""

import numpy as np
from scipy import linalg, stats

from pmme._results.record import Record
from pmme._results.summary import Table
from pmme._types import FloatArray

#: The number of polynomial terms that each hypothesis allows.
_HYPOTHESES = {"no effect": 1, "straight line": 2}
#: A direction with less than this share of the largest variance is lost in rounding error.
_RESOLVED = 1e-10


def p_values(record: Record, note: str = "") -> Table:
    assert record.covariance is not None
    assert record.smoothing_bias is not None
    basis, where = record.basis("curve"), record.split(np.arange(len(record.point)))["curve"]
    own, x = np.ix_(where, where), basis.quadrature()[0]
    lines = np.linalg.lstsq(basis.design(x), np.vander(x, 2, increasing=True))[0]
    note = note if record.converged else "the fit did not converge: do not rely on this"
    rows = []
    for terms in _HYPOTHESES.values():
        if terms == basis.size:
            rows.append([np.nan, "the model allows nothing else"])
            continue
        beyond = linalg.null_space(lines[:, :terms].T)
        variances, directions = np.linalg.eigh(beyond.T @ record.covariance[own] @ beyond)
        kept = variances > _RESOLVED * variances.max()
        whiten = beyond @ directions[:, kept] / np.sqrt(variances[kept])
        weights = 1 - np.linalg.eigvalsh(whiten.T @ record.smoothing_bias[own] @ whiten)
        statistic = np.square(record.point[where] @ whiten).sum()
        rows.append([chi_squares_tail(statistic, weights.clip(0)), note])
    return Table(rows, list(_HYPOTHESES), ["p_value", "note"])


def chi_squares_tail(value: float, weights: FloatArray) -> float:
    """Give the chance that a weighted sum of chi-squares exceeds `value`, from three moments."""
    first, second, third = (np.sum(weights**power) for power in (1, 2, 3))
    dof = second**3 / third**2
    return float(stats.chi2.sf(dof + (value - first) * np.sqrt(dof / second), dof))
