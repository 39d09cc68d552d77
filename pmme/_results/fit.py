"""The fits that every method returns."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import FrozenInstanceError, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.integrate import cumulative_simpson

from pmme._compat import pointwise_loo
from pmme._inputs.columns import as_points, check_probability
from pmme._inputs.observations import Observations
from pmme._messages import ConvergenceWarning, is_number, warn
from pmme._numerics.resampling import Resample, make_rng, run_bootstrap
from pmme._results import individuals, plots, storage
from pmme._results.answer_plots import plot_along
from pmme._results.answers import COLUMNS, Answers, Scale
from pmme._results.checks import check_table
from pmme._results.curves import Curve, DensityCurve, MeanCurve
from pmme._results.error_law import error_sd
from pmme._results.hypotheses import p_values
from pmme._results.idata import MAX_POINTWISE, build_idata, predictive_idata
from pmme._results.marginal import density_curve
from pmme._results.new_rows import read_new
from pmme._results.record import BOOTSTRAP, KERNEL_METHODS, POSTERIOR, Record
from pmme._results.report import render
from pmme._results.summary import Table, summarise
from pmme._types import FloatArray, Seed

DEFAULT_PROB = 0.9


class Solution(NamedTuple):
    """A frequentist fit's record, and what needs its solver: refits, and leave-one-out scores."""

    record: Record
    resample: Resample
    log_scores: Callable[[], FloatArray] | None = None
    #: For an error-blind kernel, which has no likelihood: the spline fit that ignores the error.
    stand_in: "Callable[[], Solution] | None" = None


def _table(values: FloatArray, index: Any, label: str) -> pd.DataFrame:
    """`label` names the answer on a plot's axis."""
    table = pd.DataFrame(values, index, COLUMNS)
    table.attrs["label"] = label
    return table


class Fit(ABC):
    """What density and regression fits have in common. Models make them, and they never change."""

    _record: Record
    _solve: Callable[[Record], Solution]
    #: What a density or a mean is outside the support.
    _outside: float

    def __init__(
        self, record: Record, solve: Callable[[Record], Solution], solution: Solution | None = None
    ) -> None:
        vars(self).update(_record=record, _solve=solve)
        if solution is not None:
            vars(self)["_solution"] = solution

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError(f"A fit cannot be changed, so {name!r} cannot be set.")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (replace(self._record, sample=self._record.draws), self._solve)

    @cached_property
    def _solution(self) -> Solution:
        return self._solve(self._record)

    @cached_property
    def _answers(self) -> Answers:
        return Answers(self._record)

    @cached_property
    def _stand_in(self) -> Solution:
        assert self._solution.stand_in is not None
        return self._solution.stand_in()

    @property
    @abstractmethod
    def _curve(self) -> Curve: ...

    @property
    def method(self) -> str:
        """The `method` of `fit`, or "bayes" for a fit from `sample`."""
        return self._record.method

    @property
    def converged(self) -> bool:
        """Whether the solver converged, or the sampler passed its diagnostics."""
        return self._record.converged

    @property
    def support(self) -> tuple[float, float]:
        """The interval that X is taken to lie in."""
        return self._record.spec.support.lower, self._record.spec.support.upper

    @cached_property
    def idata(self) -> Any:
        """The fit as an ArviZ object, built when first asked for.

        A frequentist fit's `posterior` group holds draws from its normal approximation or its
        bootstrap, as the attribute `draws_from` says. The `log_likelihood` group is left out if
        it would have over 50 million values.
        """
        return build_idata(self._record, self._record.options.get("log_likelihood"))

    def predict(self, x: Any, covariates: Any = None) -> Any:
        """Give the density of X, or the mean of Y on the response scale, at `x`.

        Parameters
        ----------
        x : float or array
            Values of the true X. Outside the support a density is 0, and a mean is NaN.
        covariates : table, optional
            One row for all of `x`, or one for each. By default, their averages in the data.
        """
        return self._evaluate(self._curve.values, x, covariates)

    def interval(
        self, x: Any, prob: float = DEFAULT_PROB, simultaneous: bool = False, covariates: Any = None
    ) -> tuple[Any, Any]:
        """Give the lower and upper limits of `predict(x, covariates)`.

        Each holds the truth with probability `prob`. A `simultaneous` band holds the whole curve,
        over the whole support, with that probability.
        """
        prob = check_probability("prob", prob)
        limits = self._evaluate(
            lambda at, z: self._curve.interval(at, z, prob, simultaneous), x, covariates
        )
        return limits[..., 0][()], limits[..., 1][()]

    def _evaluate(self, function: Callable[..., FloatArray], x: Any, covariates: Any) -> Any:
        record, points, z = self._record, as_points("x", x), None
        if covariates is not None:
            if record.data.coding is None:
                raise ValueError("This fit has no covariates, so leave `covariates` out.")
            indexed = isinstance(x, pd.Series) and isinstance(covariates, pd.DataFrame)
            if indexed and len(covariates) > 1 and not x.index.equals(covariates.index):
                raise ValueError(
                    "`x` and `covariates` have different indexes. Align them, or pass "
                    "`x.to_numpy()` to pair them by position."
                )
            z = (
                record.data.coding.read_new(covariates) - record.scales.z_shift
            ) / record.scales.z_scale
            if len(z) > 1 and points.size == 1:
                points = np.full(len(z), points.item())
            if len(z) not in (1, points.size):
                raise ValueError(
                    f"`covariates` has {len(z)} rows but `x` has {points.size}. Give one row, or "
                    "one for each x."
                )
            z = np.broadcast_to(z, (points.size, z.shape[1]))

        unit = record.spec.support.to_unit(points.ravel())
        outside = np.abs(unit - 0.5) > 0.5 + 1e-12
        if outside.any() and np.isnan(self._outside):
            warn(
                f"{outside.sum()} value(s) of `x` are outside the support {record.spec.support}, "
                "where the mean is unknown and so NaN. A wider `support` would extrapolate."
            )
        values = function(unit.clip(0, 1), z)
        values[outside] = self._outside
        return values.reshape(points.shape + values.shape[1:])[()]

    def quantiles(self, q: Any, *, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Give the percentiles of X in the whole population, for `q` between 0 and 1.

        Like every answer, it has the columns `estimate`, `se`, `lower` and `upper`.
        """
        self._require_population("quantiles")
        q = as_points("q", q).ravel()
        if (bad := ~((q > 0) & (q < 1))).any():
            raise ValueError(f"`q` must be between 0 and 1, such as 0.9, not {q[bad][0]:g}.")
        values = self._answers.quantiles(q, check_probability("prob", prob))
        return _table(values, pd.Index(q, name="q"), "percentile of X")

    def share(
        self, lower: Any = None, upper: Any = None, *, prob: float = DEFAULT_PROB
    ) -> pd.DataFrame:
        """Give the share of the whole population whose X is from `lower` to `upper`.

        Either may be left out, or be an array for several ranges.
        """
        self._require_population("share")
        if lower is None and upper is None:
            raise ValueError("Give `lower`, `upper` or both, as in `share(upper=50)`.")
        low = as_points("lower", -np.inf if lower is None else lower).ravel()
        high = as_points("upper", np.inf if upper is None else upper).ravel()
        if len({len(low), len(high)} - {1}) > 1:
            raise ValueError(f"`lower` has {len(low)} values but `upper` has {len(high)}.")
        low, high = np.broadcast_arrays(low, high)
        if (bad := ~(low < high)).any():
            raise ValueError(
                f"`lower` must be below `upper`, but they are {low[bad][0]:g} and {high[bad][0]:g}."
            )
        to_unit, prob = self._record.spec.support.to_unit, check_probability("prob", prob)
        labels = [
            f"below {b:g}" if a == -np.inf else f"above {a:g}" if b == np.inf else f"{a:g} to {b:g}"
            for a, b in zip(low, high, strict=True)
        ]
        return _table(self._answers.share(to_unit(low), to_unit(high), prob), labels, "share")

    def _require_population(self, name: str) -> None:
        if self._record.spec.family and not self._record.is_spline:
            raise ValueError(
                f"A {self.method!r} regression has no intervals for the density of X, and so no "
                f"`{name}`. Use a spline fit, or `DensityModel(...).fit({self.method!r})`."
            )

    def true_values(
        self,
        w: Any = None,
        *,
        y: Any = None,
        error: Any = None,
        data: Any = None,
        covariates: Any = None,
        prob: float = DEFAULT_PROB,
    ) -> pd.DataFrame:
        """Give the mean, the sd and an interval of each row's X, given its data.

        Parameters
        ----------
        w : array, str or list of str, optional
            New readings, with any number of replicates. Without them, the answer is for the fitted
            rows, given their responses too.
        y : array or str, optional
            The new rows' responses, which say more about X.
        error : law or float, optional
            The known law of the new readings. By default, the fit's.
        data : table, optional
            Where to find named columns, and by default the covariates.
        covariates : table, optional
            One row for all, or one for each. They are needed if the fit has them.
        prob : float
        """
        record, prob = self._record, check_probability("prob", prob)
        self._require_error_model("true_values")
        new = {"y": y, "error": error, "data": data, "covariates": covariates}

        def answer(rows: Observations) -> FloatArray:
            return individuals.true_values(record, rows, prob)

        if w is not None:
            return self._for_new_rows(answer, "true value", w, **new)
        if given := [name for name, value in new.items() if value is not None]:
            raise ValueError(f"`{given[0]}` is for new readings, so give `w` too, or leave it out.")
        if record.data.chunks:
            raise ValueError("A fit to Dask data does not hold its rows. Give them as `w`.")
        measurement = record.data.measurement.scaled(record.error_sd_factor)
        values = answer(replace(record.data, measurement=measurement))
        return _table(values, record.data.rows.copy(), "true value")

    def _require_error_model(self, name: str) -> None:
        if self.method in KERNEL_METHODS:
            raise ValueError(
                f"The {self.method!r} method has no model of X given the readings, and so no "
                f"`{name}`. Use the default `model.fit()`."
            )

    def _for_new_rows(
        self, answer: Callable[[Observations], FloatArray], label: str, w: Any, **others: Any
    ) -> pd.DataFrame:
        rows, index, usable = read_new(self._record, w, **others)
        values = np.full((len(index), len(COLUMNS)), np.nan)
        if rows is not None:
            values[usable] = answer(rows)
        return _table(values, index.copy(), label)

    def bootstrap(
        self,
        n: int = 200,
        random_seed: Seed = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> Self:
        """Give this fit with intervals from `n` refits to resampled data.

        An estimated error sd is estimated anew each time. The support, the knots and the smoothing
        stay as they are. `n_jobs` is as for joblib, and the result does not depend on it.
        """
        record = self._record
        if record.uncertainty == POSTERIOR:
            raise ValueError("A Bayesian fit has its posterior. Bootstrap `model.fit()` instead.")
        points = run_bootstrap(self._solution.resample, n, random_seed, n_jobs, progressbar)
        failed = n - len(points)
        advice = "Raise `smoothing`, use fewer `knots` or a simpler `noise`, or `sample()`."
        if len(points) < 2:
            raise RuntimeError(f"{failed} of {n} bootstrap refits did not converge. {advice}")
        if failed > 0.05 * n:
            warn(
                f"{failed} of {n} bootstrap refits did not converge and are left out, so the "
                f"intervals may be too narrow. {advice}",
                ConvergenceWarning,
            )
        details = record.details | {"bootstrap refits": n, "failed refits": failed}
        record = replace(record, uncertainty=BOOTSTRAP, sample=np.array([points]), details=details)
        return type(self)(record, self._solve, self._solution)

    def sample_posterior_predictive(self, draws: int | None = 200, random_seed: Seed = None) -> Any:
        """Draw `draws` new data sets of W and Y, with a new X for each row, as an ArviZ object."""
        if not self._record.is_spline:
            raise ValueError(
                f"The {self.method!r} method has no model to draw from. Use a spline fit."
            )
        return predictive_idata(self._record, "posterior", draws, make_rng(random_seed))

    def summary(self, prob: float = DEFAULT_PROB) -> pd.DataFrame:
        """Give a table of the estimates, with `prob` intervals, and of how the fit was made."""
        return summarise(self._answers, self._curve, check_probability("prob", prob))

    def error_sd(self, x: Any) -> Any:
        """Give the sd of one reading at the true `x`, or NaN outside the support.

        Where rows have their own sds, it is that of the median row. For a count it is in the
        units of X, as a share or a rate.
        """
        points = as_points("x", x)
        unit = self._record.spec.support.to_unit(points.ravel())
        inside = np.abs(unit - 0.5) <= 0.5 + 1e-12
        sds = error_sd(self._record, np.where(inside, unit, 0.5).clip(0, 1))
        return np.where(inside, sds, np.nan).reshape(points.shape)[()]

    def check(self) -> pd.DataFrame:
        """Compare the readings with those that the fit implies, one row for each check.

        Returns
        -------
        DataFrame
            A figure as `observed` and as `implied`; a `p_value`; the size of the `misfit`, in
            sds of one row; whether the check `passed`; and a `remedy` if it did not. It fails if
            the p-value is below 0.001 and the misfit above 0.125.
        """
        if self.method == "naive":
            raise ValueError("The 'naive' method ignores the error, so there is nothing to check.")
        return check_table(self._record)

    def plot(
        self, ax: Axes | None = None, *, prob: float = DEFAULT_PROB, simultaneous: bool = False
    ) -> Axes:
        """Draw the estimate and its band over the data."""
        prob = check_probability("prob", prob)
        return plots.plot_curves({self.method: self._curve}, ax, prob, simultaneous)

    def plot_check(self, ax: Any = None) -> Any:
        """Draw what the fit implies for the readings, over what was observed.

        That is the density of W and, for a regression, the mean and spread of Y given W on a
        second Axes. Unlike the curve in X, these should follow the data.
        """
        return plots.plot_check(self._record, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data to a netCDF file, for `pmme.load`."""
        record = self._record
        scores = None if record.uncertainty == POSTERIOR else self._log_scores
        storage.write(replace(record, log_scores=scores), path)

    @cached_property
    def _log_scores(self) -> FloatArray | None:
        """Each row's log density under a fit to the other rows, where the method has one."""
        record = self._record
        if record.log_scores is not None or not record.is_spline or record.data.chunks:
            return record.log_scores
        if record.draws is not None and record.uncertainty == POSTERIOR:
            affordable = record.draws[..., 0].size * record.data.size <= MAX_POINTWISE
            wanted = record.options.get("log_likelihood", affordable)
            return self._loo[0] if wanted else None
        assert self._solution.log_scores is not None
        return self._solution.log_scores()

    @cached_property
    def _loo(self) -> tuple[FloatArray, float]:
        return pointwise_loo(self.idata)

    @cached_property
    def _scored(self) -> tuple[Record, FloatArray] | None:
        """The log scores for `compare`, with the spline fit that they are of."""
        record = self._record
        if self.method == "naive" and not record.is_spline:
            # The stand-in knows nothing of a chosen bandwidth, so it could not judge one.
            if record.options.get("bandwidth") is not None:
                return None
            assert self._stand_in.log_scores is not None
            return self._stand_in.record, self._stand_in.log_scores()
        return None if self._log_scores is None else (record, self._log_scores)

    def _title(self) -> str:
        data = self._record.data
        what = "Density of" if data.y is None else f"Mean of {data.y_name} given"
        if self.method == "naive":
            return f"{what} {data.w_name}, with its error ignored"
        return f"{what} the true value behind {data.w_name}"

    def __repr__(self) -> str:
        status = "" if self.converged else ", NOT converged"
        return f"<{type(self).__name__}: {self._title()} ({self.method}{status})>"

    def _repr_html_(self) -> str:
        return render(self._title(), self.summary(), self._answers, DEFAULT_PROB)


class DensityFit(Fit):
    """An estimate of the density of X. It also works like a frozen SciPy distribution."""

    _outside = 0.0

    @cached_property
    def _curve(self) -> DensityCurve:
        return density_curve(self._record)

    @cached_property
    def _cumulative(self) -> tuple[FloatArray, FloatArray]:
        grid = np.linspace(0, 1, 4001)
        mass = np.maximum.accumulate(cumulative_simpson(self._curve.values(grid), initial=0))
        return self._record.spec.support.from_unit(grid), mass / mass[-1]

    def pdf(self, x: Any) -> Any:
        """Give the density at `x`."""
        return self.predict(x)

    def cdf(self, x: Any) -> Any:
        """Give the probability that X is at most `x`."""
        return np.interp(as_points("x", x), *self._cumulative)

    def ppf(self, q: Any) -> Any:
        """Give the quantiles of X, and NaN where `q` is not a probability."""
        q, (grid, mass) = as_points("q", q), self._cumulative
        quantiles = np.where(q == 0, grid[0], np.interp(q, mass, grid, np.nan, np.nan))
        return quantiles[()]

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Any:
        """Draw values of X."""
        return self.ppf(make_rng(random_state).random(size))

    def mean(self) -> float:
        """Give the mean of X."""
        means, _ = self._curve.moments(self._curve.central)
        return float(self._record.spec.support.from_unit(means).mean())

    def std(self) -> float:
        """Give the standard deviation of X."""
        means, variances = self._curve.moments(self._curve.central)
        return float(self._record.spec.support.width * np.sqrt(variances.mean() + means.var()))


class RegressionFit(Fit):
    """An estimate of the mean of Y given X."""

    _outside = np.nan

    @cached_property
    def _curve(self) -> MeanCurve:
        return MeanCurve(self._record)

    def derivative(self, x: Any, covariates: Any = None) -> Any:
        """Give the slope of `predict(x, covariates)` in x."""
        return self._evaluate(self._curve.slope, x, covariates)

    def contrast(
        self,
        x: Any,
        reference: float,
        scale: str = "response",
        *,
        covariates: Any = None,
        prob: float = DEFAULT_PROB,
    ) -> pd.DataFrame:
        """Compare the curve at each `x` with the curve at `reference`.

        Parameters
        ----------
        x : float or array
        reference : float
        scale : {"response", "link", "ratio"}
            A difference in the mean of Y, a difference in its logit or log, or an odds or rate
            ratio.
        covariates : table, optional
            As for `predict`. They matter only to a difference in a probability or a mean count.
        prob : float
        """
        answers, prob = self._answers, check_probability("prob", prob)
        label, at = answers.scale(scale).label, self._reference(reference)
        return self._along(
            lambda x, z: answers.contrast(x, z, at, scale, prob), x, covariates, label
        )

    def _reference(self, reference: Any) -> float:
        support = self._record.spec.support
        if not is_number(reference) or not support.lower <= reference <= support.upper:
            raise ValueError(
                f"`reference` must be one number in the support {support}, not {reference!r}."
            )
        return float(support.to_unit(reference))

    def slope(
        self, x: Any = None, *, covariates: Any = None, prob: float = DEFAULT_PROB
    ) -> pd.DataFrame:
        """Give the slope of `predict(x, covariates)` in x or, without `x`, its average over X."""
        answers, prob = self._answers, check_probability("prob", prob)
        label = f"slope of {self._record.data.y_name}"
        if x is not None:
            return self._along(lambda x, z: answers.slope(x, z, prob), x, covariates, label)
        values = self._evaluate(
            lambda _, z: answers.average_slope(z, prob), [self.support[0]], covariates
        )
        return _table(values, ["average"] * len(values), label)

    def _along(self, answer: Callable[..., Any], x: Any, covariates: Any, label: str) -> Any:
        values = self._evaluate(answer, x, covariates).reshape(-1, len(COLUMNS))
        points = np.broadcast_to(as_points("x", x).ravel(), len(values))
        return _table(values, pd.Index(points, name="x", copy=True), label)

    def test(self) -> pd.DataFrame:
        """Test that X has no effect, and that the curve is a straight line on the link's scale.

        Returns
        -------
        DataFrame
            A `p_value` for each, and a `note`. It is always the frequentist p-value of a score
            test. A Bayesian fit supplies only the laws of X and of the error to it, so it is not
            the posterior probability of the hypothesis.
        """
        return Table(self._tests.copy())

    @cached_property
    def _tests(self) -> pd.DataFrame:
        record = self._record
        if record.uncertainty == POSTERIOR:
            return p_values(self._answers, "a frequentist p-value, not a posterior probability")
        if self.method == "naive":
            blind = self._answers if record.is_spline else Answers(self._stand_in.record)
            return p_values(blind, "of the curve in w, with its error ignored")
        if record.is_spline:
            return p_values(self._answers)
        raise ValueError(f"The {self.method!r} method has no `test`. Use a spline fit.")

    def forecast(
        self,
        w: Any,
        *,
        error: Any = None,
        data: Any = None,
        covariates: Any = None,
        prob: float = DEFAULT_PROB,
    ) -> pd.DataFrame:
        """Give the mean, the sd and a prediction interval of Y, for new noisy readings.

        The arguments are those of `true_values`.
        """
        self._require_error_model("forecast")
        prob = check_probability("prob", prob)
        return self._for_new_rows(
            lambda rows: individuals.forecast(self._answers, rows, prob),
            self._record.data.y_name,
            w,
            y=None,
            error=error,
            data=data,
            covariates=covariates,
        )

    def plot_contrast(
        self,
        reference: float,
        *,
        scale: str = "response",
        ax: Axes | None = None,
        prob: float = DEFAULT_PROB,
    ) -> Axes:
        """Draw `contrast` against `reference`, with its band, over the middle 98% of X."""
        self._reference(reference)
        answer = partial(self.contrast, reference=reference, scale=scale, prob=prob)
        return plot_along(self._answers, answer, self._answers.scale(scale), ax, prob, reference)

    def plot_slope(self, *, ax: Axes | None = None, prob: float = DEFAULT_PROB) -> Axes:
        """Draw `slope`, with its band, over the middle 98% of X."""
        scale = Scale(f"slope of {self._record.data.y_name}", 0.0)
        return plot_along(self._answers, partial(self.slope, prob=prob), scale, ax, prob)
