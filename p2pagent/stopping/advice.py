"""The cause of a stall and its cure, in the user's words."""

from collections.abc import Sequence

from p2pagent.config import Network
from p2pagent.config.checks import listed
from p2pagent.config.names import name_key
from p2pagent.data.coding import Coding
from p2pagent.optim.certificate.certifier import MAX_FALLBACK_SIZE
from p2pagent.optim.certificate.diagnosis import Cause, Diagnosis


def stall_advice(network: Network, diagnosis: Diagnosis, columns: Sequence[str]) -> str:
    """`columns` are the features in the order that the diagnosis counts them in."""
    is_vague = diagnosis.cause in (Cause.UNKNOWN, Cause.ROUNDING)
    if is_vague and network.data.offset and network.model.loss == "poisson":
        otherwise = _advice(network, diagnosis, columns)
        return f"check that data.offset holds the exposure's logarithm; if so, {otherwise}"
    return _advice(network, diagnosis, columns)


def _advice(network: Network, diagnosis: Diagnosis, columns: Sequence[str]) -> str:
    match diagnosis.cause:
        case Cause.ABSENT_CLASS if network.model.classes is None:
            return "every count is 0, so there is no optimum: check data.label"
        case Cause.ABSENT_CLASS:
            return _absent_class(_named(diagnosis, [str(c) for c in network.model.classes or ()]))
        case Cause.SEPARATION:
            return _separation(network, _named(diagnosis, columns))
        case Cause.COLLINEAR:
            return _collinearity(network, _named(diagnosis, columns))
        case Cause.NEEDS_L2:
            return _needs_l2(network)
        case Cause.ROUNDING if network.model.family:
            return _rounding(network, len(columns))
    return _from_settings(network)


def _named(diagnosis: Diagnosis, names: Sequence[str]) -> list[str]:
    return [names[culprit] for culprit in diagnosis.culprits if culprit < len(names)]


def _absent_class(classes: Sequence[str]) -> str:
    return (
        f"no training row has the label {listed(classes)}, so there is no optimum: "
        "check model.classes, and that every class has rows"
    )


def _separation(network: Network, columns: Sequence[str]) -> str:
    if len(columns) == 1:
        subject, fix = f"the column {columns[0]} predicts", "drop that column"
        if name_key(columns[0]) in map(name_key, Coding.of(network).indicators):
            fix = "leave out that level's rows, or its category"
    else:
        subject, fix = f"a combination of columns, chiefly {listed(columns)}, predicts", "add rows"
    return (
        f"{subject} the label of some rows perfectly (separation), so the weights grow without "
        f"end: {fix}{_or_penalize(network)}"
    )


def _collinearity(network: Network, columns: Sequence[str]) -> str:
    if len(columns) == 1:
        fault, fix = f"the column {columns[0]} is constant", "drop it"
    else:
        fault, fix = f"the columns {listed(columns)} are collinear", "drop one of them"
    if not network.l2:
        return (
            f"{fault}, to within rounding, so the optimum is not unique: "
            f"{fix}{_or_penalize(network)}"
        )
    scaling = "" if network.data.standardize else ", set data.standardize = true"
    return (
        f"{fault}, to within rounding, and model.l2 is too small for such values: "
        f"{fix}{scaling}, or raise model.l2"
    )


def _or_penalize(network: Network) -> str:
    return "" if network.model.standard_errors else ", or set model.l2 above 0"


def _rounding(network: Network, features: int) -> str:
    advice = "rounding allows no more on this data: raise training.tolerance"
    is_blind_to_scale = network.training.share_curvature and features <= MAX_FALLBACK_SIZE
    if network.data.standardize or is_blind_to_scale:
        return advice
    return f"{advice}, or set data.standardize = true"


def _needs_l2(network: Network) -> str:
    if not network.training.share_curvature:
        return "with training.share_curvature = false, the proof needs model.l2: set it above 0"
    return f"above {MAX_FALLBACK_SIZE:,} weights, the proof needs model.l2: set it above 0"


def _from_settings(network: Network) -> str:
    """The likeliest cure, where the checks have shown no cause."""
    if not network.quantization.zoom:
        return "lower quantization.delta, or let it zoom"
    if network.training.schedule == "rounds" and network.training.batch_size:
        return 'plain mini-batches leave a noise floor: use schedule = "async"'
    if network.training.step_size or network.training.penalty:
        return "remove training.step_size and training.penalty, so that they are chosen for you"
    if network.model.own_module:
        return (
            "raise training.tolerance or model.l2, and check that the loss is smooth and its "
            "gradient right"
        )
    scaling = "" if network.data.standardize else ", or set data.standardize = true"
    if not network.training.share_curvature:
        return (
            f"the columns are too ill-conditioned for share_curvature = false: remove that{scaling}"
        )
    return f"the problem is too ill-conditioned: raise model.l2 or training.tolerance{scaling}"


def failure_advice(network: Network) -> str:
    """The likeliest cure for a run that has diverged."""
    if network.training.step_size:
        return "lower training.step_size, or remove it so that it is chosen for you"
    if network.model.own_module:
        return "check the loss's gradient, or raise training.penalty"
    return "remove training.penalty if it is set, or scale down the largest columns"
