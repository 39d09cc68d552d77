"""The mode of a survival model, which has no mean to calibrate and so starts from a flat curve."""

from dataclasses import replace

import numpy as np

from pmme._frequentist.mode import Mode, climb, readings_mode
from pmme._model.problem import CURVE, Problem
from pmme._numerics.progress import tick


def survival_mode(problem: Problem) -> Mode:
    readings = readings_mode(problem.readings_alone()[0])
    tick("the likelihood")
    prior, rest = problem.prior.updated(readings.prior.blocks), problem.prior.only(CURVE)
    mode = climb(problem, prior, np.r_[readings.point, rest.mean], adapt=list(rest.blocks))
    return replace(mode, rivals=tuple(np.r_[shift, 0 * rest.mean] for shift in readings.rivals))
