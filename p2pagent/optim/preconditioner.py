"""A preconditioner: about the Hessian of a local problem."""

from dataclasses import dataclass
from typing import Protocol

from p2pagent.arrays import Floats
from p2pagent.optim.curvature.form import PositiveDefinite


class Preconditioner(Protocol):
    def follow(self, w: Floats) -> bool:
        """Suit it to these weights. Returns whether a solver should drop its secants."""

    def apply(self, weights: Floats) -> Floats: ...

    def solve(self, gradient: Floats) -> Floats: ...


@dataclass(frozen=True)
class FixedPreconditioner:
    matrix: PositiveDefinite

    def follow(self, w: Floats) -> bool:
        return False

    def apply(self, weights: Floats) -> Floats:
        return self.matrix.apply(weights)

    def solve(self, gradient: Floats) -> Floats:
        return self.matrix.solve(gradient)
