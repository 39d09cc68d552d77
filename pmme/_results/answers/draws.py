"""Draws of a fit's coefficients, whether it has its own or only a covariance."""

import numpy as np

from pmme._results.answers.densities import DensityCurve
from pmme._results.answers.moment_matching import with_linear_moments
from pmme._results.record import Record
from pmme._types import FloatArray

#: With this many mirrored pairs, chance moves the end of a 90% interval by about 0.04 standard
#: errors. A model with more coefficients takes a pair for each.
PAIRS = 1000
#: The chains that `idata` shows for a normal approximation.
_CHAINS = 4


def joint_draws(record: Record) -> FloatArray:
    """Give the fit's own draws, or else fixed ones from its normal approximation, one a row."""
    if record.draws is not None:
        return record.draws.reshape(-1, len(record.point))
    errors, density = record.error_columns, DensityCurve(record)
    # Mirrored and orthogonal deviations have exactly the mean and the covariance asked for.
    pairs = max(PAIRS, len(errors))
    half = np.linalg.qr(np.random.default_rng(0).standard_normal((pairs, len(errors))))[0]
    deviations = np.vstack([half, -half]) @ errors.T * np.sqrt(pairs - 0.5)
    draws, by = record.point + deviations, density.centre(record.split(deviations)["density"].T)
    record.split(draws)["density"][:] = with_linear_moments(density, by).T
    return draws


def chains_of_draws(record: Record) -> FloatArray:
    """Give them by chain and draw. Those of a normal approximation are without their mirrors."""
    if record.draws is not None:
        return record.draws
    return joint_draws(record)[:PAIRS].reshape(_CHAINS, -1, len(record.point))
