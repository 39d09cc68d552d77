"""Whether covariates tilt the law of X, bend it as well, or slide and stretch it.

Quick fits to some of the readings decide, by marginal likelihood. A learned error is taken for a
normal in them, and the density's smoothing is fixed.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import special

from pmme._inputs.observations import Observations
from pmme._model.defaults import lay_cells
from pmme._model.layout import Cells, Setting
from pmme._model.likelihood.design import LOG_WEIGHT, Loading, crossed, multiples
from pmme._model.measurement.base import Measurement
from pmme._model.population.base import BENDS, DENSITY, TILT, Population
from pmme._model.population.reshaped import SPREAD_SCALE, Reshaped
from pmme._model.population.scale import is_shifted_normal, trends
from pmme._model.population.sliding import Slide, Sliding
from pmme._numerics.linalg import inverse_factor
from pmme._numerics.newton import Step, halving, newton, newton_step
from pmme._splines.grid import Grid, Support
from pmme._splines.prior import Block, Prior
from pmme._types import BoolArray, FloatArray, IntArray

#: The rows that decide, and their cells. A slide that wins is fitted again to the whole sketch.
_ROWS, _CELLS = 4000, 48
#: A regression on more rows does not slide. That would take several times as long, for a density
#: of X that is not its aim.
_MOST_SLID = 20_000
#: A slid spline is interpolated between this many equal steps.
_STEPS = 96
#: No reading is less likely than this, beside its best cell, so that a gross error has no say.
_FLOOR = 1e-4
#: The fits stop at a step of this many standard errors, or after this many steps.
_TOLERANCE, _MAX_STEPS = 0.4, 20
#: The factors that are tried on the prior sds of effects that shrink. The last all but drops them.
_SHRINKAGES = (1.0, 0.3, 0.1, 0.03, 1e-3)
#: Bends, and then a slide, each cost time. Each is taken if it raises the log marginal likelihood
#: by this much.
_MARGIN = 1.0
#: The prior sd of the origin of a stretch, in sds of X. That of a gamma or a lognormal is 1 to 3.
_ORIGIN_SD = 2.0
#: The slide must carry this many of the density's smoothest columns well, beside the pilot's own.
_CARRIED = 10


def most_probable(reshaped: Reshaped, data: Observations, support: Support) -> Population:
    """Give `reshaped` with or without its bends, or with a slide too."""
    covariates, sketch = reshaped.covariates, data.with_readings().sketch()
    if sketch.covariates is None or not covariates.terms:
        return reshaped.without_bends()
    # A density's intervals need the doubt about bends that are too slight to show.
    plain = reshaped if sketch.y is None else reshaped.without_bends()
    z = covariates.at(sketch.covariates)
    # With more columns than rows, the readings cannot choose a finer model.
    if z.shape[1] >= len(z) or is_shifted_normal(sketch.measurement.estimate, z, covariates.sizes):
        return plain
    sketch = replace(sketch, measurement=replace(sketch.measurement, precision=None))
    few, grid = sketch.sketch(_ROWS), lay_cells(sketch.measurement, support, _CELLS)
    setting = Setting(few, grid, target="", knots=None, degree=3, smoothing=None)
    bent = _Bent.of(replace(reshaped, ties=()), setting)
    if data.y is None or data.size <= _MOST_SLID:
        slid = _Slid.of(reshaped, setting, bent)
        if slid.evidence > max(bent.evidence, bent.plain_evidence) + _MARGIN:
            return (slid if few is sketch else slid.on(sketch, z)).population(plain)
    return reshaped if bent.evidence > bent.plain_evidence + _MARGIN else plain


def _kernel(measurement: Measurement, grid: Grid) -> FloatArray:
    if measurement.parameters.law is None:
        values = measurement.binned(grid, 0.0).pinned_kernel(grid).values
    else:
        variance = measurement.pin(1 / measurement.worth, 0.0)[:, None]
        variance = variance * measurement.sd_at(grid.centres) ** 2 + grid.widths**2 / 12
        squares = (measurement.estimate[:, None] - grid.centres) ** 2 / variance
        values = special.softmax(-(squares + np.log(variance)) / 2, axis=1)
    return values / values.max(axis=1, keepdims=True) + _FLOOR


@dataclass(kw_only=True)
class _Fit(ABC):
    """Coefficients with normal priors of mean 0, fitted by the outer product of the scores."""

    grid: Grid
    kernel: FloatArray
    sd: FloatArray
    point: FloatArray
    #: Where the last step was proposed, then the log-likelihood, its gradient and its information.
    expansion: tuple[FloatArray, float, FloatArray, FloatArray] = field(init=False)
    _last: tuple[FloatArray, float, FloatArray] | None = field(init=False, default=None)

    @abstractmethod
    def log_density(self, point: FloatArray) -> FloatArray:
        """Give each row's at each cell, up to a constant."""

    @abstractmethod
    def scores(self, point: FloatArray, excess: FloatArray) -> FloatArray:
        """Sum the slopes of `log_density` against each row's posterior less its population."""

    def _evaluate(self, point: FloatArray) -> tuple[float, FloatArray]:
        if self._last is None or self._last[0] is not point:
            masses = special.softmax(self.log_density(point) + np.log(self.grid.widths), axis=1)
            joint = masses * self.kernel
            likelihood = joint.sum(axis=1, keepdims=True)
            self._last = point, float(np.log(likelihood).sum()), joint / likelihood - masses
        return self._last[1:]

    def _log_posterior(self, point: FloatArray) -> float:
        return self._evaluate(point)[0] - float(np.square(point / self.sd).sum()) / 2

    def _propose(self, point: FloatArray) -> Step:
        value, excess = self._evaluate(point)
        scores = self.scores(point, excess)
        gradient, information = scores.sum(axis=0), scores.T @ scores
        self.expansion = point, value, gradient, information
        curvature = information + np.diag(self.sd**-2.0)
        return newton_step(gradient - point / self.sd**2, curvature, self._log_posterior(point))

    def climb(self) -> None:
        search = halving(self._log_posterior)
        self.point = newton(self._propose, search, self.point, _TOLERANCE, _MAX_STEPS).point

    def evidence_at(self, sd: FloatArray) -> float:
        """Give Laplace's approximation to the log marginal likelihood, under a prior near ours."""
        point, value, gradient, information = self.expansion
        score = gradient + information @ point
        factor = inverse_factor(information * np.outer(sd, sd) + np.eye(len(sd)))
        gain = np.square(score * sd @ factor).sum() - point @ (score + gradient)
        return float(value + gain / 2 + np.log(np.abs(np.diag(factor))).sum())

    @property
    def evidence(self) -> float:
        return self.evidence_at(self.sd)

    def shrink(self, which: BoolArray) -> None:
        """Scale these prior sds by the factor that the data favour."""
        self.sd = max(
            (np.where(which, k * self.sd, self.sd) for k in _SHRINKAGES), key=self.evidence_at
        )


@dataclass(kw_only=True)
class _Bent(_Fit):
    """A `Reshaped` population. `optional` marks the coefficients that `without_bends` drops."""

    prior: Prior
    loadings: dict[str, Loading]
    covariates: dict[str, FloatArray]
    optional: BoolArray

    @classmethod
    def of(cls, population: Reshaped, setting: Setting) -> "_Bent":
        prior, grid = Prior(population.blocks(setting)), setting.grid
        block, covariates = prior.blocks[DENSITY], population.columns(setting.data)
        cells = Cells(grid.unit_centres, grid.unit_edges, {DENSITY: (block.basis, block.columns)})
        own = np.arange(covariates[TILT].shape[1]) < population.covariates.width
        products, spreads = np.zeros((2, len(prior.mean)), bool)
        products[prior.terms[TILT]] = np.r_[~own, ~own]
        spreads[prior.terms[TILT]] = np.r_[0 * own, own]
        bends = prior.within((BENDS,))
        fit = cls(
            grid=grid,
            kernel=_kernel(setting.data.measurement, grid),
            sd=prior.precision**-0.5,
            point=prior.mean.copy(),
            prior=prior,
            loadings=population.loadings(cells),
            covariates=covariates,
            optional=products | bends,
        )
        weights, rough = setting.weights, np.log(setting.weights / grid.widths)
        start = block.near(fit._columns(DENSITY), weights, rough - weights @ rough)
        fit.point[prior.terms[DENSITY]] = start
        fit.climb()
        for which in bends, products, spreads:
            fit.shrink(which)
        return fit

    @property
    def plain_evidence(self) -> float:
        return self.evidence_at(np.where(self.optional, _SHRINKAGES[-1] * self.sd, self.sd))

    def _columns(self, name: str) -> FloatArray:
        return self.loadings[name].columns[LOG_WEIGHT]

    def log_density(self, point: FloatArray) -> FloatArray:
        at = self.prior.split(point)
        tilts = (multiples(z, at[n]) @ self._columns(n).T for n, z in self.covariates.items())
        return sum(tilts, self._columns(DENSITY) @ at[DENSITY])

    def scores(self, point: FloatArray, excess: FloatArray) -> FloatArray:
        tilts = (crossed(excess @ self._columns(n), z) for n, z in self.covariates.items())
        return np.hstack([excess @ self._columns(DENSITY), *tilts])


@dataclass(kw_only=True)
class _Slid(_Fit):
    """A pure slide. After the spline's coefficients come those of the shift, in sds of X, those of
    the log stretch, and the distance in sds from the stretch's origin up to the centre."""

    block: Block
    z: FloatArray
    centre: float
    unit: float

    @classmethod
    def of(cls, population: Reshaped, setting: Setting, bent: _Bent) -> "_Slid":
        """Start from the density that `bent` gives an average row."""
        rows, grid, sizes = setting.data, setting.grid, population.covariates.sizes
        assert rows.covariates is not None
        z, block = population.covariates.at(rows.covariates), bent.prior.blocks[DENSITY]
        spline = bent.prior.split(bent.point)[DENSITY]
        masses = special.softmax(bent._columns(DENSITY) @ spline + np.log(grid.widths))
        centre = masses @ grid.unit_centres
        unit = np.sqrt(
            masses @ ((grid.unit_centres - centre) ** 2 + np.diff(grid.unit_edges) ** 2 / 12)
        )
        location = trends(grid.support.to_unit(rows.measurement.estimate), z, sizes).location
        # A normal's parabola has a multiple of sqrt(2) times its log stretch.
        spreads = SPREAD_SCALE / 2**0.5 * sizes / np.linalg.norm(sizes)
        shifts = bent.sd[bent.prior.terms[TILT]][: len(sizes)]
        fit = cls(
            grid=grid,
            kernel=bent.kernel,
            sd=np.r_[block.sd, shifts, spreads, _ORIGIN_SD],
            point=np.r_[spline, location / unit, 0 * sizes, 0],
            block=block,
            z=z,
            centre=float(centre),
            unit=float(unit),
        )
        fit.climb()
        fit.shrink(np.r_[0 * spline, 0 * sizes, sizes, 0] > 0)
        return fit

    def on(self, rows: Observations, z: FloatArray) -> "_Slid":
        return replace(self, kernel=_kernel(rows.measurement, self.grid), z=z)

    def population(self, reshaped: Reshaped) -> Sliding:
        self.climb()
        block, (spline, slide) = self.block, self._split(self.point)
        assert block.basis is not None
        splines = np.column_stack(
            [block.columns @ spline, (block.columns * block.sd)[:, :_CARRIED]]
        )
        return Sliding.around(reshaped, slide, self.z, block.basis, splines)

    def _split(self, point: FloatArray) -> tuple[FloatArray, Slide]:
        spline, rest = np.split(point, [len(self.block.mean)])
        location, spread = np.split(rest[:-1], 2)
        origin = self.centre - self.unit * rest[-1]
        return spline, Slide(self.unit * location, spread, origin, self.centre, self.unit)

    @cached_property
    def _table(self) -> FloatArray:
        assert self.block.basis is not None
        return self.block.basis.design(np.linspace(0, 1, _STEPS + 1)) @ self.block.columns

    def _places(self, slide: Slide) -> tuple[FloatArray, IntArray, FloatArray]:
        """Give each cell's place in an average row's law, its step there, and how far through."""
        places = slide.to_average(slide.moves(self.z), self.grid.unit_centres)
        position = (places * _STEPS).clip(0, _STEPS - 1e-9)
        step = position.astype(int)
        return places, step, position - step

    def log_density(self, point: FloatArray) -> FloatArray:
        spline, slide = self._split(point)
        values, (_, step, through) = self._table @ spline, self._places(slide)
        return values[step] + through * np.diff(values)[step]

    def scores(self, point: FloatArray, excess: FloatArray) -> FloatArray:
        spline, slide = self._split(point)
        (places, step, through), rows = self._places(slide), len(excess)
        index = (step + _STEPS * np.arange(rows)[:, None]).ravel()
        whole, part = (
            np.bincount(index, w.ravel(), rows * _STEPS).reshape(rows, -1)
            for w in (excess, excess * through)
        )
        rises = np.diff(self._table, axis=0)
        slopes = excess * (_STEPS * rises @ spline)[step] * (np.abs(places - 0.5) < 0.5)
        total, shrink = slopes.sum(axis=1, keepdims=True), np.exp(-self.z @ slide.spread)[:, None]
        by_stretch = slide.origin * total - (slopes * places).sum(axis=1, keepdims=True)
        by_shift = -self.unit * total
        return np.hstack(
            [
                whole @ self._table[:-1] + part @ rises,
                by_shift * shrink * self.z,
                by_stretch * self.z,
                by_shift * (1 - shrink),
            ]
        )
