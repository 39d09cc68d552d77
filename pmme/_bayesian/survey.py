"""Give the draws from a weighted likelihood the spread that a survey's design implies."""

import numpy as np

from pmme._frequentist.estimate import mode_root
from pmme._frequentist.mode import Mode
from pmme._model.units import Units
from pmme._numerics.linalg import inverse_root
from pmme._types import FloatArray


def stretch_draws(draws: FloatArray, mode: Mode, units: Units) -> FloatArray:
    """Stretch them about their mean, by the map from the mode's curvature to its sandwich."""
    if units.clusters is None:
        return draws
    stretch = mode_root(mode, units) @ np.linalg.inv(inverse_root(mode.curvature))
    mean = draws.mean(axis=(0, 1))
    return mean + (draws - mean) @ stretch.T
