"""The second moments by which optimizers divide gradients, wherever each keeps them."""

import math
from dataclasses import dataclass
from typing import Any

import torch

_WHOLE = "max_exp_avg_sq", "exp_avg_sq", "square_avg", "sum", "variance"
_FACTORED = ("row_var", "col_var"), ("exp_avg_sq_row", "exp_avg_sq_col")  # torch's, Transformers'


@dataclass
class Moment:
    """One for each weight."""

    tensors: tuple[torch.Tensor, ...]
    built_up: float  # the share of its final size that a running mean from 0 has reached

    def read(self, into: torch.Tensor) -> None:
        into.copy_(self.tensors[0]).div_(self.built_up)

    def write(self, values: torch.Tensor, least_share: float) -> None:
        for own, shared in zip(self.tensors, self._parts(values), strict=True):
            least = shared.view(own.shape).to(own)
            own.mul_(least_share / self.built_up).clamp_(min=least).mul_(self.built_up)

    def _parts(self, values: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return (values,)


class _FactoredMoment(Moment):
    """Adafactor's means over a matrix's rows, and over its columns."""

    def read(self, into: torch.Tensor) -> None:
        *batch, height, width = into.shape
        rows = self.tensors[0].view(*batch, height, 1)
        columns = self.tensors[1].view(*batch, 1, width)
        into.copy_(rows / rows.mean(-2, keepdim=True).clamp(min=1e-36) * columns)

    def _parts(self, values: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return values.mean(-1), values.mean(-2)


def moment_of(state: dict[str, Any], group: dict[str, Any], shape: torch.Size) -> Moment | None:
    for keys in _FACTORED:
        if keys[0] in state:
            return _FactoredMoment(tuple(state[key] for key in keys), 1.0)
    key = next((key for key in _WHOLE if key in state), None)
    # Adadelta's two averages cancel.
    if key is None or "acc_delta" in state or getattr(state[key], "shape", None) != shape:
        return None
    memory = group["betas"][1] if "betas" in group else 0.0
    built_up = 1 - float(memory ** state.get("step", math.inf))
    return Moment((state[key],), built_up) if built_up else None
