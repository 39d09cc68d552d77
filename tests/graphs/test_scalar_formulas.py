"""Scalar formulas on tables, against the same formulas written on the tables themselves."""

import gc

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

from pmme._graphs import Formulas, building, link

SHAPES = {"a": (3, 4), "b": (1, 4), "c": (), "unused": (2,)}


def formulas(a, b, c, unused):
    return {"all": pt.sigmoid(a * b) + pt.gammaln(c**2 + b**2), "one": pt.exp(b), "none": 0 * c + 2}


def test_values_and_gradients_are_those_of_the_formulas():
    scalars = {name: pt.dscalar() for name in SHAPES}
    tables = {n: pt.tensor(shape=[1 if k == 1 else None for k in s]) for n, s in SHAPES.items()}
    given, rng = list(tables.values()), np.random.default_rng(0)

    def with_gradient(results):
        total = pt.square(results["all"]).sum() + results["one"].sum()
        return [*results.values(), *pt.grad(total, given[:3])]

    def by_pytensor(outputs):
        return pytensor.function(given, outputs, "FAST_COMPILE", on_unused_input="ignore")

    values = [rng.normal(size=shape) for shape in SHAPES.values()]
    expected = by_pytensor(with_gradient(formulas(**tables)))(*values)
    outputs = with_gradient(Formulas(scalars, formulas(**scalars)).at(tables))
    for function in link(given, outputs), by_pytensor(outputs):
        for found, wanted in zip(function(*values), expected, strict=True):
            assert found.shape == wanted.shape
            assert_allclose(found, wanted, rtol=1e-12)


@pytest.mark.parametrize("enabled", [False, True])
def test_building_leaves_the_garbage_collector_as_it_was(enabled):
    (gc.enable if enabled else gc.disable)()
    with pytest.raises(KeyboardInterrupt), building():
        raise KeyboardInterrupt
    found = gc.isenabled()
    gc.enable()
    assert found == enabled
