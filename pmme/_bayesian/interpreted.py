"""nutpie's NUTS on a PyMC model's own log density, interpreted rather than compiled."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.utils import local_remove_check_parameter
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import out2in

from pmme._bayesian.translation import translate
from pmme._numerics.evaluate import link
from pmme._numerics.threads import one_blas_thread
from pmme._types import FloatArray, Tensor


class Interpreted:
    """The model's free variables, transformed and laid end to end as one point."""

    def __init__(self, model: pm.Model) -> None:
        self.names = [rv.name for rv in model.free_RVs]
        values = [model.rvs_to_values[rv] for rv in model.free_RVs]
        starts = _starts(model)
        self.start = np.concatenate([start.ravel() for start in starts])
        self.shapes = [start.shape for start in starts]

        point, ends = pt.dvector(), np.cumsum([start.size for start in starts]).tolist()
        parts = [
            value.type.filter_variable(point[end - start.size : end].reshape(start.shape))
            for value, start, end in zip(values, starts, ends, strict=True)
        ]
        outputs = [_unchecked(model.logp()), *model.replace_rvs_by_values(model.free_RVs)]
        logp, *variables = graph_replace(outputs, dict(zip(values, parts, strict=True)))
        self.make_density = translate(point, [logp, pt.grad(logp, point)], self.start)
        self.make_variables = translate(point, variables, self.start)

    def sample(self, *, random_seed: int, progressbar: bool, **options: Any) -> Any:
        # nutpie is optional.
        import nutpie
        from nutpie.compiled_pyfunc import from_pyfunc

        def make_logp() -> Callable[[FloatArray], tuple[float, FloatArray]]:
            density = self.make_density()

            def logp(point: FloatArray) -> tuple[float, FloatArray]:
                value, gradient = density(point)
                return float(value), gradient

            return logp

        def make_expand(*_: Any) -> Callable[[FloatArray], dict[str, FloatArray]]:
            variables = self.make_variables()
            return lambda point: dict(zip(self.names, variables(point), strict=True))

        def jitter(seed: int) -> FloatArray:
            return self.start + np.random.default_rng(seed).uniform(-1, 1, len(self.start))

        types, began = [np.dtype(float)] * len(self.names), time.perf_counter()
        model = from_pyfunc(
            len(self.start),
            make_logp,
            make_expand,
            types,
            self.shapes,
            self.names,
            make_initial_point_fn=jitter,
        )
        options = {"seed": random_seed, "progress_bar": bool(progressbar)} | options
        with one_blas_thread():
            idata = nutpie.sample(model, **{"save_warmup": False} | options)
        idata.posterior.attrs["sampling_time"] = time.perf_counter() - began
        return idata


def _starts(model: pm.Model) -> list[FloatArray]:
    expressions = make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies={},
        return_transformed=True,
    )
    return link([], expressions)()


def _unchecked(logp: Tensor) -> Tensor:
    """Transforms keep the parameters in range, so PyMC's checks of them would only cost time."""
    graph = FunctionGraph(outputs=[logp], clone=True, copy_inputs=False, copy_orphans=False)
    out2in(local_remove_check_parameter).rewrite(graph)
    return graph.outputs[0]
