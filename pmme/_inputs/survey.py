"""How the rows were sampled: with what weights, in what clusters, and within what strata."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pmme._inputs.columns import Reader, describe
from pmme._messages import name_rows, warn
from pmme._numerics.groups import group_rows
from pmme._types import FloatArray, IntArray

#: A variance needs this many clusters beyond one for each stratum.
_LEAST_DOF = 2


@dataclass(frozen=True, eq=False)
class Survey:
    """Each row's weight, and the numbers of its subject, its cluster and its stratum.

    A row is its own subject, and a subject its own cluster, unless the arguments that were `given`
    say otherwise. `counts` has how many independent rows each one stands for in the likelihood.
    """

    given: tuple[str, ...]
    weights: FloatArray
    counts: FloatArray
    subjects: IntArray
    clusters: IntArray
    strata: IntArray

    def take(self, rows: Any) -> "Survey":
        names = ("weights", "counts", "subjects", "clusters", "strata")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    @cached_property
    def shares(self) -> FloatArray:
        """The share of the population that each row stands for. A subject's rows split its own."""
        shares = self.weights / self.weights.max() / np.bincount(self.subjects)[self.subjects]
        return shares / shares.sum()

    @cached_property
    def kish_size(self) -> float:
        """The number of equally weighted subjects whose mean would be as precise."""
        return float(1 / np.square(np.bincount(self.subjects, self.shares)).sum())

    def recounted(self) -> "Survey":
        return replace(self, counts=self.shares * self.kish_size)

    @cached_property
    def sampling_units(self) -> tuple[IntArray, IntArray]:
        """Number the clusters from 0, and give each row's, then each cluster's stratum."""
        clusters, example = group_rows([self.clusters])
        return clusters, group_rows([self.strata[example]])[0]

    @cached_property
    def dof(self) -> int:
        strata = self.sampling_units[1]
        return len(strata) - int((np.bincount(strata) > 1).sum())


def read_weights(source: Any, reader: Reader) -> FloatArray:
    """Read the weights, and have the reader pass over rows of weight 0 from here on."""
    column = reader.column("weights", source)
    weights = reader.numbers("weights", column)
    if (negative := weights < 0).any():
        raise ValueError(
            f"{describe('weights', column)} is negative in {name_rows(reader.rows[negative])}. "
            "Correct it, or set it to 0 to leave the row out."
        )
    if not (weights > 0).any():
        raise ValueError(f"{describe('weights', column)} is 0 or missing in every row.")
    reader.keep(weights != 0)
    return weights[weights != 0]


def read_labels(argument: str, source: Any, reader: Reader) -> FloatArray:
    """Number the distinct labels in one column or several, with NaN where one is missing."""
    codes = np.array([pd.factorize(column)[0] for column in reader.columns(argument, source)])
    return np.where((codes < 0).any(axis=0), np.nan, group_rows(codes)[0])


def build_survey(columns: dict[str, FloatArray], rows: pd.Index, least: int) -> Survey | None:
    """`columns` has those of "weights", "clusters", "strata" and "subject" that were given."""
    subjects = columns.get("subject", np.arange(len(rows))).astype(int)
    if set(columns) <= {"subject"} and (not columns or np.bincount(subjects).max() == 1):
        return None
    strata = columns.get("strata", np.zeros(len(rows))).astype(int)
    # Surveys often number the clusters anew in each stratum.
    clusters = group_rows([strata, columns.get("clusters", subjects)])[0]
    weights = columns.get("weights", np.ones(len(rows)))
    survey = Survey(tuple(columns), weights, weights, subjects, clusters, strata).recounted()
    if survey.kish_size < least - 1e-9:
        cause = "`weights` are so uneven that they leave" if np.ptp(weights) else "`subject` leaves"
        raise ValueError(
            f"{cause} the equal of {survey.kish_size:.2g} independent rows, and a fit needs "
            f"{least}. Check that column. The largest weight is in row {rows[weights.argmax()]}."
        )
    _check_clusters(survey, rows)
    return survey


def _check_clusters(survey: Survey, rows: pd.Index) -> None:
    clusters, strata = survey.sampling_units
    sizes = np.bincount(strata)
    if len(strata) - len(sizes) < _LEAST_DOF:
        raise ValueError(
            f"`clusters` and `strata` give {len(strata)} cluster(s) in {len(sizes)} stratum or "
            "strata, too few to estimate a variance. Check that they are not swapped, merge "
            "strata, or give a few large groups as `covariates`."
        )
    if (lonely := sizes[strata[clusters]] == 1).any():
        warn(
            f"{(sizes == 1).sum()} of the `strata` have only one cluster: see "
            f"{name_rows(rows[lonely])}. Each is compared with the whole sample, which widens the "
            "intervals. Merge it with a like stratum."
        )
