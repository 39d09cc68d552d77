"""Turn a PyTensor graph into a `Program`, in a fraction of a second.

A sampler calls one graph many thousand times, with the same data and shapes. One pass at an example
point works out all that those settle. Arithmetic then goes to the interpreter, and anything else to
NumPy or to the operation's own Python code.
"""

import functools
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.basic import Alloc, Join, MakeVector, Split
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import IncSubtensor, Subtensor, indices_from_subtensor

from pmme._bayesian import machine
from pmme._bayesian.program import Program
from pmme._numerics.evaluate import implement
from pmme._types import FloatArray, IntArray, Tensor

_ARITHMETIC = {
    "Add": machine.ADD,
    "Sub": machine.SUBTRACT,
    "Mul": machine.MULTIPLY,
    "TrueDiv": machine.DIVIDE,
    "Sqrt": machine.SQRT,
    "GT": machine.GREATER,
}
#: NumPy has vector forms of these, which repay a call to it from `_FEW` numbers up.
_FUNCTIONS = {"Exp": machine.EXP, "Log": machine.LOG, "Sigmoid": machine.SIGMOID}
_FEW = 300
#: The second operand that leaves the first as it is.
_NEUTRAL = {machine.ADD: 0, machine.SUBTRACT: 0, machine.MULTIPLY: 1, machine.DIVIDE: 1}


@dataclass(eq=False)
class _Value:
    """A variable at the example point, and its addresses, which a constant gets when it is used."""

    example: Any
    varies: bool = False
    addresses: Any = None

    def equals(self, number: float | None) -> bool:
        return not self.varies and bool(np.all(self.example == number))


def translate(
    given: Tensor, outputs: Sequence[Tensor], example: FloatArray
) -> Callable[[], Callable[[FloatArray], list[FloatArray]]]:
    """Give a maker of functions, one for each thread. No shape may depend on `given`'s values."""
    translator, nodes = _Translator(), list(toposort(outputs, blockers=[given]))
    start = translator.allocate(example.shape)
    values, uses = {given: _Value(example, True, start)}, Counter(outputs)
    # Each distinct expression is worked out once, under the first variable that has it.
    first: dict[Tensor, Tensor] = {}
    seen: dict[Any, list[Tensor]] = {}
    distinct = []
    for node in nodes:
        for variable in node.inputs:
            if isinstance(variable, Constant) and variable not in first and variable.ndim == 0:
                first[variable] = seen.setdefault(variable.signature(), [variable])[0]
        inputs = tuple(first.get(variable, variable) for variable in node.inputs)
        first.update(
            zip(node.outputs, seen.setdefault((node.op, inputs), node.outputs), strict=True)
        )
        if first[node.outputs[0]] is node.outputs[0]:
            distinct.append((node, inputs))
            uses.update(inputs)
    outputs = [first.get(variable, variable) for variable in outputs]
    uses.update(outputs)

    def take(variable: Tensor) -> _Value:
        if variable not in values:
            fixed = variable.data if isinstance(variable, Constant) else variable.get_value()
            values[variable] = _Value(fixed)
        uses[variable] -= 1
        return values[variable] if uses[variable] else values.pop(variable)

    with np.errstate(all="ignore"):
        for node, inputs in distinct:
            results = translator.apply(node, list(map(take, inputs)))
            values.update(zip(node.outputs, results, strict=True))
    return translator.finish(start, [translator.locate(take(v)) for v in outputs])


class _Translator(Program):
    def locate(self, value: _Value) -> IntArray:
        if value.addresses is None:
            value.addresses = self.store(value.example)
        return np.asarray(value.addresses)

    def apply(self, node: Apply, inputs: list[_Value]) -> list[_Value]:
        op, function = getattr(node.op, "core_op", node.op), implement(node)
        if isinstance(op, TypeCastingOp | SpecifyShape):
            return inputs[:1]
        examples = _listed(node, function(*(value.example for value in inputs)))
        if _scalar_name(op) == "Second":
            inputs = inputs[1:]
        if isinstance(op, Shape | Shape_i) or not any(value.varies for value in inputs):
            return [_Value(example) for example in examples]
        shapes = [np.shape(example) for example in examples]
        found = self._rearrange(node, inputs, shapes[0])
        if found is None and (one := self._calculate(node, inputs, shapes[0])) is not None:
            found = [one]
        if found is None:
            found = self._delegate(node, function, inputs, shapes)
        return [_Value(e, True, np.asarray(a)) for e, a in zip(examples, found, strict=True)]

    def _rearrange(self, node: Apply, inputs: list[_Value], shape: Any) -> list[IntArray] | None:
        """Apply to the addresses an operation that only moves numbers about."""
        op, first = node.op, inputs[0]
        if _scalar_name(op) in ("Second", "Identity"):
            return [np.broadcast_to(self.locate(first), shape)]
        if isinstance(op, MakeVector):
            return [np.array([self.locate(value) for value in inputs])]
        if isinstance(op, Join):
            parts = zip(inputs, node.inputs, strict=True)
            arguments = [self.locate(value) if v.ndim else value.example for value, v in parts]
            return [implement(node)(*arguments).astype(np.int64)]
        if any(value.varies for value in inputs[1:]):
            return None
        rest = [value.example for value in inputs[1:]]
        if isinstance(op, Alloc):
            return [np.broadcast_to(self.locate(first), shape)]
        if isinstance(op, DimShuffle | Reshape | Split | Subtensor):
            return _listed(node, implement(node)(self.locate(first), *rest))
        return [self.locate(first)[rest[0]]] if _by_rows(op, rest) else None

    def _calculate(self, node: Apply, inputs: list[_Value], shape: Any) -> IntArray | None:
        op, name = node.op, _scalar_name(node.op)
        if isinstance(op, Sum):
            return self._sum(self.locate(inputs[0]), op.axis)
        if isinstance(op, Dot) and min(inputs[0].example.shape[0], *shape[-1:]) == 1:
            left, right = map(self.locate, inputs)
            if left.ndim == right.ndim == 2 and left.size * right.shape[1] < 20 * _FEW:
                return self._sum(self.compute(machine.MULTIPLY, left[:, None], right.T), (2,))
        if hasattr(op, "set_instead_of_inc"):
            return self._increase(op, *inputs)
        if name == "Neg":
            name, inputs = "Mul", [*inputs, _Value(-1.0)]
        elif name == "Sqr" or (name == "Pow" and inputs[1].equals(2)):
            name, inputs = "Mul", inputs[:1] * 2
        elif name == "Pow" and inputs[1].equals(1):
            name, inputs = "Mul", inputs[:1]
        operation = _ARITHMETIC.get(name, _FUNCTIONS.get(name) if np.prod(shape) < _FEW else None)
        if operation is None or node.outputs[0].dtype not in ("float64", "bool"):
            return None
        either_way = name in ("Add", "Mul")
        if either_way:
            # The small terms are combined first, so that a table is passed over once.
            inputs = sorted(inputs, key=lambda value: np.size(value.example))
        neutral = _NEUTRAL.get(operation)
        used = [v for k, v in enumerate(inputs) if not ((k or either_way) and v.equals(neutral))]
        operands = map(self.locate, used)
        if neutral is None:
            return self.compute(operation, *operands)
        result = functools.reduce(functools.partial(self.compute, operation), operands)
        return np.broadcast_to(result, shape)

    def _sum(self, addresses: IntArray, axes: Any) -> IntArray:
        axes = tuple(range(addresses.ndim) if axes is None else axes)
        shape = tuple(1 if k in axes else n for k, n in enumerate(addresses.shape))
        if shape == addresses.shape:
            return addresses.squeeze(axes)
        total = self.compute(machine.COPY, np.broadcast_to(self.store(0.0), shape))
        self.emit(machine.INCREASE, total, addresses)
        return total.squeeze(axes)

    def _increase(self, op: Any, base: _Value, added: _Value, *indices: _Value) -> IntArray | None:
        rest = [value.example for value in indices]
        if op.set_instead_of_inc or getattr(op, "ignore_duplicates", False):
            return None
        if any(v.varies for v in indices) or not (
            isinstance(op, IncSubtensor) or _by_rows(op, rest)
        ):
            return None
        where = (
            indices_from_subtensor(rest, op.idx_list) if isinstance(op, IncSubtensor) else rest[0]
        )
        result = self.compute(machine.COPY, self.locate(base))
        self.emit(machine.INCREASE, np.asarray(result[where]), self.locate(added))
        return result

    def _delegate(self, node: Apply, function: Any, inputs: list[_Value], shapes: Any) -> Any:
        if isinstance(function, np.ufunc) and all(v.dtype == "float64" for v in node.inputs):
            return self.call(function, list(map(self.locate, inputs)), shapes)
        fixed = [None if value.varies else value.example for value in inputs]
        types = {k: node.inputs[k].dtype for k, value in enumerate(inputs) if value.varies}

        def fill(*views: FloatArray) -> None:
            arguments = list(fixed)
            for (k, dtype), view in zip(types.items(), views, strict=False):
                arguments[k] = view.astype(dtype, copy=False)
            results = _listed(node, function(*arguments))
            for view, result in zip(views[len(types) :], results, strict=True):
                view[...] = result

        return self.call(fill, [self.locate(inputs[k]) for k in types], shapes)


def _listed(node: Apply, results: Any) -> list[Any]:
    return list(results) if len(node.outputs) > 1 else [results]


def _scalar_name(op: Any) -> str:
    return type(op.scalar_op).__name__ if isinstance(op, Elemwise) else ""


def _by_rows(op: Any, indices: list[Any]) -> bool:
    """Tell an operation that indexes only the first axis, by an array of integers."""
    if not type(op).__name__.startswith("Advanced") or len(indices) != 1:
        return False
    return tuple(getattr(op, "idx_list", (0,))) == (0,) and indices[0].dtype.kind == "i"
