"""Positive definite matrices in the forms that are cheap to send and to solve with."""

from p2pagent.curvature.dense import Dense
from p2pagent.curvature.form import Curvature, Form, form_for
from p2pagent.curvature.low_rank import LowRank

__all__ = ["Curvature", "Dense", "Form", "LowRank", "form_for"]
