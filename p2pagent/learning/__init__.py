"""Objectives, local steps, and the bound on the distance from the optimum."""

from p2pagent.learning.certificate import Finding, Judge
from p2pagent.learning.descent import Descent, LocalProblem
from p2pagent.learning.evidence import Evidence
from p2pagent.learning.objective import Objective
from p2pagent.learning.scaling import Moments, Scaling
from p2pagent.learning.task import Task

__all__ = [
    "Descent",
    "Evidence",
    "Finding",
    "Judge",
    "LocalProblem",
    "Moments",
    "Objective",
    "Scaling",
    "Task",
]
