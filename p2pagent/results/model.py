"""The model in a result: which result has the best, and its weights as arrays."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.comm.interface import COMPLETE
from p2pagent.config.checks import listed
from p2pagent.config.losses import LOSSES
from p2pagent.config.schema import EXTERNAL
from p2pagent.errors import InputError
from p2pagent.results.result_file import BEST_FIRST
from p2pagent.results.schema import Result
from p2pagent.results.storage import MODEL_FILE


@dataclass(frozen=True)
class LinearModel:
    """Scores are `rows @ weights.T + intercepts`: a column per class for softmax, else one."""

    weights: Floats
    intercepts: Floats


def best_result(results: Iterable[Result]) -> Result:
    return min(results, key=_rank)


def _rank(result: Result) -> tuple[bool, int, int, bool, float]:
    bound = math.inf if result.error_bound is None else result.error_bound
    is_blank = result.relay and result.digest is None
    return is_blank, BEST_FIRST.index(result.status), len(result.missing), result.relay, bound


def caveat(result: Result) -> str | None:
    """A warning for whoever uses a result that did not converge."""
    if result.status in COMPLETE:
        return None
    return f"the result of {result.agent} is {result.status}, not converged: {result.reason}"


def derive_remark(result: Result) -> str | None:
    """A warning for whoever scores new rows with the result of a site that derives columns."""
    if not (result.study and result.study.derive):
        return None
    derived = listed([f"{name} = {text}" for name, text in result.study.derive.items()])
    return f"{result.agent} derived {derived} to train; new rows must hold the derived values"


def check_has_model(result: Result) -> None:
    if result.status == "failed":
        raise InputError(f"the run of {result.agent} failed, so it has no model: {result.reason}")
    if result.study and not result.features:
        if result.study.description is not None:
            raise InputError(
                f"{result.study.analysis} is a description; name an analysis with a model"
            )
        raise InputError(f"the run of {result.agent} ended before it had a model: {result.reason}")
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
    spec = LOSSES[result.loss]
    shape = (classes, features) if spec.score_per_class else (features,)
    try:
        weights = np.array(result.weights, dtype=float)
        intercepts = np.broadcast_to(np.array(result.intercept, dtype=float), shape[:-1])
        if features and weights.shape == shape and classes in spec.class_counts:
            return LinearModel(weights.reshape(-1, features), intercepts.flatten())
    except ValueError:
        pass
    raise InputError(
        f"the result of {result.agent} ({result.status}) holds no {result.loss} model for its "
        f"{features} features and {classes} classes; train again, and leave the file as it is"
    )


def in_order(result: Result, features: Sequence[str]) -> Result:
    """A linear model with these of its features first, in this order."""
    ranks = {name: at for at, name in enumerate(features)}
    order = np.argsort([ranks.get(name, len(ranks)) for name in result.features], kind="stable")
    keys: dict[str, object] = {"features": [result.features[at] for at in order]}
    keys["weights"] = np.array(result.weights)[..., order].tolist()
    if (fit := result.inference) and fit.covariance:
        order = np.append(order, np.arange(len(order), len(fit.covariance)))
        covariance = np.array(fit.covariance)[np.ix_(order, order)].tolist()
        keys["inference"] = fit.model_copy(update={"covariance": covariance})
    return result.model_copy(update=keys)
