"""Keep a drawn density, at the ends of the support, to what the likelihood saw of it.

The likelihood takes a log density at the cells' centres. A rough draw is free to soar beyond the
last centre, and would then report most of X at an end that no row is near. Counting that mass in
the likelihood instead makes a wall in every thin tail, at which the sampler diverges.
"""

import numpy as np
from scipy import special

from pmme._types import FloatArray
from pmme._units.problem import Problem

#: The share of a cell that each of its ends has in Simpson's rule.
_END_SHARE = 1 / 6
#: An end is left as it is if it would hold fewer rows than this, which no answer could show.
_FEW_ROWS = 4


def hold_ends(splines: FloatArray, problem: Problem) -> FloatArray:
    """Lower any end that outweighs its whole cell. The last axis has B-spline coefficients.

    The first and the last of those are the log density at the ends.
    """
    if problem.factors.population.given:
        return splines
    basis, grid = problem.prior.blocks["density"].basis, problem.units.grid
    assert basis is not None
    widths, ends, held = np.diff(grid.unit_edges), [0, -1], splines.copy()
    logs = splines @ basis.design(grid.unit_centres).T + np.log(widths)
    few = special.logsumexp(logs, axis=-1, keepdims=True) + np.log(_FEW_ROWS / problem.data.size)
    highest = np.maximum(logs[..., ends], few) - np.log(_END_SHARE * widths[ends])
    held[..., ends] = np.minimum(splines[..., ends], highest)
    return held
