"""A law that changes a part of a family's."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from pmme._model.likelihood.factor import Factor, Locals, Parameter
from pmme._types import Tensor

if TYPE_CHECKING:
    from pmme._model.outcome.family import Family


@dataclass(frozen=True)
class Wrapped(Factor):
    """It leaves to the `family` whatever it does not override."""

    family: "Family"

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "family":
            raise AttributeError(name)
        return getattr(self.family, name)

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        return self.family.parameters

    def log_cell_prob(self, at: Locals) -> Tensor:
        return self.family.log_cell_prob(at)
