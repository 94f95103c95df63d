"""A saved result as a model: finding it, and loading it into scikit-learn."""

import math
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from p2pagent.arrays import Floats
from p2pagent.config.schema import EXTERNAL
from p2pagent.errors import InputError
from p2pagent.losses.families import FAMILIES
from p2pagent.losses.links import logits
from p2pagent.protocol.interface import COMPLETE
from p2pagent.results import Result, storage
from p2pagent.results.result_file import BEST_FIRST
from p2pagent.results.storage import MODEL_FILE

if TYPE_CHECKING:
    from sklearn.linear_model import LogisticRegression, Ridge
    from sklearn.pipeline import Pipeline


@dataclass(frozen=True)
class LinearModel:
    """Scores are `rows @ weights.T + intercepts`: a column per class for softmax, else one."""

    weights: Floats
    intercepts: Floats


def read_result(path: str | os.PathLike[str]) -> Result:
    """A result, from its file, an agent's folder, or an output folder, where the best is taken."""
    path = Path(path)
    if not path.is_dir():
        return storage.read_result(path)
    return storage.read_agent_result(path) or min(storage.read_results(path).values(), key=_rank)


def _rank(result: Result) -> tuple[bool, int, int, bool, float]:
    bound = math.inf if result.error_bound is None else result.error_bound
    is_blank = result.relay and result.digest is None
    return is_blank, BEST_FIRST.index(result.status), len(result.missing), result.relay, bound


def caveat(result: Result) -> str | None:
    """A warning for whoever uses a result that did not converge."""
    if result.status in COMPLETE:
        return None
    return f"the result of {result.agent} is {result.status}, not converged: {result.reason}"


def check_has_model(result: Result) -> None:
    if result.loss == EXTERNAL:
        raise InputError(
            f"the model of {result.agent} is in {MODEL_FILE} beside its result; load that in your "
            "own program, with model.load_state_dict(safetensors.torch.load_file(path))"
        )
    if result.relay and not result.features:
        raise InputError(
            f"{result.agent} is a relay that ended before it learned the columns, so its result "
            "holds no model; use the result of an agent with rows"
        )


def linear_model(result: Result) -> LinearModel:
    """A built-in loss's weights as arrays. InputError if they do not fit the result's features."""
    check_has_model(result)
    classes, features = len(result.classes or ()), len(result.features)
    family = FAMILIES[result.loss]
    shape = (classes, features) if family.link.score_per_class else (features,)
    try:
        weights = np.array(result.weights, dtype=float)
        intercepts = np.broadcast_to(np.array(result.intercept, dtype=float), shape[:-1])
        if features and weights.shape == shape and classes in family.class_counts:
            return LinearModel(weights.reshape(-1, features), intercepts.flatten())
    except ValueError:
        pass
    raise InputError(
        f"the result of {result.agent} ({result.status}) holds no {result.loss} model for its "
        f"{features} features and {classes} classes; train again, and leave the file as it is"
    )


def load_estimator(
    source: str | os.PathLike[str] | Result,
) -> "LogisticRegression | Ridge | Pipeline":
    """A fitted estimator for raw rows, from a result, its file, or a folder that holds it.

    A model with categories, imputed means or missing codes comes as a pipeline that codes them.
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
    estimator = getattr(estimators, FAMILIES[result.loss].estimator)()
    if result.classes:
        estimator.classes_, estimator.coef_, estimator.intercept_ = _by_sorted_class(result, linear)
    else:
        estimator.coef_, estimator.intercept_ = linear.weights[0], float(linear.intercepts[0])
    estimator.n_features_in_ = len(result.features)
    coding = result.coding
    if coding and (coding.categories or coding.missing == "mean" or coding.missing_values):
        return _with_coding(result, estimator)
    if any(name != f"x{at}" for at, name in enumerate(result.features)):
        estimator.feature_names_in_ = np.array(result.features, dtype=object)
    return estimator


def _with_coding(result: Result, estimator: object) -> "Pipeline":
    from sklearn.pipeline import Pipeline

    from p2pagent.api.saved_coding import SavedCoding
    from p2pagent.api.table_coder import TableCoder

    return Pipeline([("coding", TableCoder(SavedCoding.of(result))), ("model", estimator)])


def _by_sorted_class(result: Result, linear: LinearModel) -> tuple[NDArray[Any], Floats, Floats]:
    """scikit-learn sorts its classes, and for two of them keeps the second less the first."""
    classes = np.array(result.classes)
    order = np.argsort(classes)
    table = logits(np.column_stack([linear.weights, linear.intercepts]).T).T[order]
    table = np.diff(table, axis=0) if len(classes) == 2 else table
    return classes[order], table[:, :-1].copy(), table[:, -1].copy()
