"""A saved result as a model: finding it, and loading it into scikit-learn."""

import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from p2pagent.arrays import Floats
from p2pagent.config.data_settings import CodingSettings
from p2pagent.errors import InputError
from p2pagent.learning.losses.families import FAMILIES
from p2pagent.learning.losses.links import logits
from p2pagent.results import Result, storage
from p2pagent.results.model import (
    LinearModel,
    best_result,
    caveat,
    check_has_model,
    derive_remark,
    linear_model,
)

if TYPE_CHECKING:
    from sklearn.linear_model import LogisticRegression, PoissonRegressor, Ridge
    from sklearn.pipeline import Pipeline


def read_result(path: str | os.PathLike[str]) -> Result:
    """A result, from its file, an agent's folder, or an output folder, where the best is taken."""
    path = Path(path)
    if not path.is_dir():
        return storage.read_result(path)
    return storage.read_agent_result(path) or best_result(storage.read_results(path).values())


def load_estimator(
    source: str | os.PathLike[str] | Result,
) -> "LogisticRegression | PoissonRegressor | Ridge | Pipeline":
    """A fitted estimator for raw rows, from a result, its file, or a folder that holds it.

    A model with a formula, categories, imputed means, missing codes or a site effect comes as a
    pipeline that codes them. scikit-learn knows no offset, so it predicts for an offset of 0.
    Only the fitted attributes are set: to call `fit` on it starts afresh, from the defaults.
    """
    from sklearn import linear_model as estimators
    from sklearn.exceptions import ConvergenceWarning

    result = source if isinstance(source, Result) else read_result(source)
    check_has_model(result)
    if result.loss not in FAMILIES:
        raise InputError(
            f"scikit-learn has no estimator for the loss {result.loss!r}; use `p2pagent predict`"
        )
    linear = linear_model(result)
    if remark := caveat(result):
        warnings.warn(remark, ConvergenceWarning, stacklevel=2)
    if remark := derive_remark(result):
        warnings.warn(remark, stacklevel=2)
    estimator = getattr(estimators, FAMILIES[result.loss].estimator)()
    if result.classes:
        estimator.classes_, estimator.coef_, estimator.intercept_ = _by_sorted_class(result, linear)
    else:  # Only a fit sets a GLM's link.
        estimator.fit([[0.0], [1.0]], [1.0, 1.0])
        estimator.coef_, estimator.intercept_ = linear.weights[0], float(linear.intercepts[0])
    estimator.n_features_in_ = len(result.features)
    coding = result.coding or CodingSettings()
    for key, name, neutral in (("offset", coding.offset, 0), ("exposure", coding.exposure, 1)):
        if name:
            remark = f"the estimator leaves out the {key} {name!r}, and predicts as for {neutral}"
            warnings.warn(remark, stacklevel=2)
    has_gap_codes = coding.missing_values or coding.missing_codes
    has_terms = coding.categories or result.sites or result.design
    if has_terms or coding.missing == "mean" or has_gap_codes:
        return _with_coding(result, estimator)
    if any(name != f"x{at}" for at, name in enumerate(result.features)):
        estimator.feature_names_in_ = np.array(result.features, dtype=object)
    return estimator


def _with_coding(result: Result, estimator: object) -> "Pipeline":
    from sklearn.pipeline import Pipeline

    from p2pagent.api.saved_coding import SavedCoding
    from p2pagent.api.table_coder import TableCoder

    coder = TableCoder(SavedCoding.of(result).without_offset())
    return Pipeline([("coding", coder), ("model", estimator)])


def _by_sorted_class(result: Result, linear: LinearModel) -> tuple[NDArray[Any], Floats, Floats]:
    """scikit-learn sorts its classes, and for two of them keeps the second less the first."""
    classes = np.array(result.classes)
    order = np.argsort(classes)
    table = logits(np.column_stack([linear.weights, linear.intercepts]).T).T[order]
    table = np.diff(table, axis=0) if len(classes) == 2 else table
    return classes[order], table[:, :-1].copy(), table[:, -1].copy()
