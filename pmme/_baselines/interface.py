"""What the kernel estimators take and what they give."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from pmme._types import FloatArray, IntArray

CharacteristicFunction = Callable[[FloatArray], np.ndarray]


class ErrorGroups(NamedTuple):
    """The laws of the mean-zero errors, for rows sorted into groups that share one.

    Attributes
    ----------
    labels
        Each row's group, from 0.
    sd
        Each group's error sd, which may be 0.
    cf
        Maps frequencies to characteristic functions, one row a group.
    sample
        Maps labels and a generator to one error for each label.
    """

    labels: IntArray
    sd: FloatArray
    cf: CharacteristicFunction
    sample: Callable[[IntArray, np.random.Generator], FloatArray]


class Smoother(Protocol):
    """A kernel estimate on a grid. It holds bins rather than rows, and never changes.

    Attributes
    ----------
    bandwidth
        The kernel's scale. The Gaussian kernel's sd is one bandwidth, and the deconvolution
        kernel's is sqrt(6) bandwidths.
    values
        The estimate on the grid.
    dof
        The trace of a regression smoother, or NaN for a density.
    """

    bandwidth: float
    values: FloatArray
    dof: float

    def resample(self, rng: np.random.Generator, sd_factor: float = 1.0) -> FloatArray:
        """Refit to a bootstrap sample at the same bandwidth, with error sds times `sd_factor`."""
        ...
