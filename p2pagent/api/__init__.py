"""The Python API."""

from p2pagent.api.saved import load_estimator

__all__ = ["load_estimator"]
