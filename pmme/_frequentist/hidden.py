"""Turns of the curve that are too fine for the readings to show.

They leave E[Y | W] as it is, and add to the scatter around it. So where Y scatters more than it
does elsewhere, the cause may be the noise or may be the curve, and the band has to allow for both.
"""

import numpy as np

from pmme._splines.prior import Block
from pmme._types import FloatArray

#: The scatter is all noise up to this quantile of it over X. Its very least is mostly chance.
_QUIET = 0.05
#: Such turns are a little rougher than a random walk.
_DECAY = 0.4
#: Their size levels off at this share of the sd of the curve that is seen. A flat curve with
#: unequal noise is common, and one that is flat but for fine turns is not.
_LARGEST = 0.5


def hidden_root(
    block: Block,
    columns: FloatArray,
    curve: FloatArray,
    nodes: FloatArray,
    posterior: FloatArray,
    counts: FloatArray,
    scatter: FloatArray,
) -> FloatArray:
    """Give a root of the covariance of those turns, in the block's rough coefficients.

    `columns` has the block's at the `nodes`, and `posterior` each unit's probability of each node.
    `scatter` is the variance that the fit leaves to the noise, at each node.
    """
    assert block.basis is not None
    masses, sd = counts @ posterior / counts.sum(), np.sqrt(np.maximum(scatter, 0))
    order = np.argsort(sd)
    excess = np.maximum(sd - np.interp(_QUIET, np.cumsum(masses[order]), sd[order]), 0)
    seen = _LARGEST * np.sqrt(masses @ (columns @ curve - masses @ columns @ curve) ** 2)
    size = np.interp(block.basis.sites, nodes, seen * np.tanh(excess / (seen + 1e-12)))

    rough = columns[:, block.rough]
    shown = counts @ (posterior @ rough) ** 2 / counts.sum() / (masses @ rough**2)
    turns = block.columns[:, block.rough] * block.profile(_DECAY) * np.sqrt((1 - shown).clip(0))
    return np.linalg.solve(block.columns, size[:, None] * turns)[block.rough]
