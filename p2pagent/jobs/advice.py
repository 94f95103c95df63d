"""The cause of a stall and its cure, in the user's words.

A cure that keeps the model comes first. One that changes the model says so, and none is offered
that the network file would refuse.
"""

from collections.abc import Sequence

from p2pagent.config import Network
from p2pagent.config.checks import listed
from p2pagent.data.coding import SITE, Coding
from p2pagent.data.row_terms import offset_doubt
from p2pagent.data.source import Origin
from p2pagent.jobs.empty_levels import level_columns
from p2pagent.jobs.task import SiteTask, Task
from p2pagent.learning.certificate.certifier import MAX_FALLBACK_SIZE
from p2pagent.learning.certificate.diagnosis import Cause, Diagnosis


def stall_advice(network: Network, diagnosis: Diagnosis, task: Task) -> str:
    if diagnosis.cause == Cause.OFFSET:
        return f"the offsets are too large for logarithms: {offset_advice(network)}"
    if (proven := _proven_cause(network, diagnosis, task)) is None:
        is_rounding = diagnosis.cause == Cause.ROUNDING and network.model.spec
        advice = _rounding(network, len(task.keys)) if is_rounding else _from_settings(network)
        return "; otherwise, ".join(filter(None, [offset_advice(network), advice]))
    if not isinstance(task, SiteTask):
        return proven
    table, offset = task.table, offset_advice(network)
    is_doubtful = offset and offset_doubt(Origin(""), network.data, table.targets, table.offsets)
    return f"{proven}. Also, {offset}" if is_doubtful else proven


def _proven_cause(network: Network, diagnosis: Diagnosis, task: Task) -> str | None:
    match diagnosis.cause:
        case Cause.ABSENT_CLASS if network.model.classes is None:
            return "every count is 0, so there is no optimum: check data.label"
        case Cause.ABSENT_CLASS:
            classes = [str(label) for label in network.model.classes or ()]
            return _absent_class(_named(diagnosis.culprits, classes))
        case Cause.SEPARATION:
            return _separation(network, diagnosis, task)
        case Cause.COLLINEAR:
            return _collinearity(network, diagnosis, task)
        case Cause.NEEDS_L2:
            return _needs_l2(network, task)
    return None


def offset_advice(network: Network) -> str | None:
    """Where counts have an offset, the likeliest fault is that it is no logarithm."""
    if not (network.data.offset and network.model.has_counts):
        return None
    return (
        f"if the offset {network.data.offset} is an exposure and not its logarithm, name it in "
        "data.exposure, in place of data.offset"
    )


def _named(places: Sequence[int], names: Sequence[str]) -> list[str]:
    return [names[at] for at in places if at < len(names)]


def _absent_class(classes: Sequence[str]) -> str:
    return (
        f"no training row has the label {listed(classes)}, so there is no optimum: "
        "check model.classes, and that every class has rows"
    )


def _sources(network: Network, task: Task, places: Sequence[int]) -> list[str | None]:
    """For each of the task's terms, the category that it is a level of, if any."""
    coding = Coding.of(network)
    names = dict(
        zip(coding.indicator_groups, [*network.data.coding.categories, SITE], strict=False)
    )
    groups = enumerate(level_columns(coding, task.keys).items(), len(task.keys))
    sources = {at: names[first] for own, (first, others) in groups for at in (own, *others)}
    return [sources.get(at) for at in places]


def _droppable(network: Network, task: Task, places: Sequence[int]) -> list[str]:
    """What can be left out for these columns. A level goes only with its whole category."""
    sources = _sources(network, task, places)
    effect = {SITE: "data.site_effect"} if network.data.site_effect else {}
    names = (of or name for name, of in zip(_named(places, task.terms), sources, strict=False))
    return list(dict.fromkeys(effect.get(name, name) for name in names))


def _separation(network: Network, diagnosis: Diagnosis, task: Task) -> str:
    columns, levels = (_named(at, task.terms) for at in (diagnosis.culprits, diagnosis.levels))
    faults, fixes = [], []
    if levels:
        lack = {0: "every count is 0", 2: "all rows have the same label"}
        fault = lack.get(len(network.model.classes or ()), "some class has no row")
        fault = "there is no event" if network.model.is_survival else fault
        faults.append(f"{fault} at {listed(levels)}")
        fixes += _level_fixes(network, levels, _sources(network, task, diagnosis.levels))
    if columns or not levels:
        subject = f"a combination of columns, chiefly {listed(columns)},"
        subject = f"the column {columns[0]}" if len(columns) == 1 else subject
        what = "the order of some events" if network.model.is_survival else "the label of some rows"
        faults.append(f"{subject} predicts {what} perfectly")
        wholes = _droppable(network, task, diagnosis.culprits)
        is_one = len(columns) == 1 and wholes == columns
        fixes.append("drop that column" if is_one else f"add rows, or drop {listed(wholes)}")
    return (
        f"{', and '.join(faults)} (separation), so the weights grow without end: "
        f"{'; and '.join(fixes)}{_or_penalize(network)}"
    )


def _level_fixes(
    network: Network, levels: Sequence[str], sources: Sequence[str | None]
) -> list[str]:
    """Such rows tell nothing of the other terms. Another reference level would not help."""
    fixes, of_sites = [], SITE if network.data.site_effect else None
    pairs = list(zip(levels, sources, strict=False))
    if sites := [level.removeprefix(f"{SITE}=") for level, source in pairs if source == of_sites]:
        agents = listed([f"[agents.{site}]" for site in sites])
        fix = (
            f"leave out the rows of {listed(sites)}: under {agents}, replace data with relay = true"
        )
        if network.training.schedule == "rounds":  # It has no relays.
            fix = f"take {listed(sites)} out of the network file"
        is_named = network.data.reference_site in sites
        fixes.append(fix + ", and choose another data.reference_site" * is_named)
    if keys := [f"data.categories.{source}" for _, source in pairs if source != of_sites]:
        whose = "that level's" if len(keys) == 1 else "each such level's"
        fixes.append(
            f"delete {whose} rows or give them another level, and take it out of "
            f"{listed(dict.fromkeys(keys))} if it is listed there"
        )
    return fixes


def _collinearity(network: Network, diagnosis: Diagnosis, task: Task) -> str:
    columns = _named(diagnosis.culprits, task.columns)
    if len(columns) == 1:
        fault, fix = f"the column {columns[0]} is constant", "drop it"
    else:
        fault, fix = f"the columns {listed(columns)} are collinear", "drop one of them"
    fault += " within the strata" * network.model.is_survival
    if (wholes := _droppable(network, task, diagnosis.culprits)) != columns:
        fix = f"drop one of {listed(wholes)}"
        if len(wholes) == 1:
            fix = f"list only the levels that have rows in data.categories.{wholes[0]}"
            fix = f"drop {wholes[0]}" if network.model.is_survival else fix
    if not network.l2:
        return (
            f"{fault}, to within rounding, so the optimum is not unique: "
            f"{fix}{_or_penalize(network)}"
        )
    return (
        f"{fault}, to within rounding, and model.l2 is too small for such values: "
        f"{fix}{_or_standardize(network)}{_or_penalize(network)}"
    )


def _or_penalize(network: Network) -> str:
    if network.model.standard_errors:
        return ""
    fix = "raise model.l2" if network.l2 else "set model.l2 above 0"
    return f"; or {fix}, which shrinks the weights"


def _or_standardize(network: Network) -> str:
    if network.data.standardize:
        return ""
    effect = ", which changes what model.l2 shrinks" if network.l2 else ""
    return f"; or set data.standardize = true{effect}"


def _rounding(network: Network, features: int) -> str:
    advice = "rounding allows no more on this data: raise training.tolerance"
    is_blind_to_scale = network.training.share_curvature and features <= MAX_FALLBACK_SIZE
    return advice if is_blind_to_scale else advice + _or_standardize(network)


def _needs_l2(network: Network, task: Task) -> str:
    if task.size > MAX_FALLBACK_SIZE:
        cause, fix = f"above {MAX_FALLBACK_SIZE:,} weights", "use fewer columns"
    else:
        cause, fix = "with training.share_curvature = false", "remove that setting"
    return f"{cause}, the proof needs model.l2: {fix}{_or_penalize(network)}"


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
            "check that the loss is smooth and its gradient right; if so, raise "
            f"training.tolerance{_or_penalize(network)}"
        )
    scaling = _or_standardize(network)
    if not network.training.share_curvature:
        return (
            f"the columns are too ill-conditioned for share_curvature = false: remove that{scaling}"
        )
    advice = "the problem is too ill-conditioned: raise training.tolerance"
    return advice + scaling + _or_penalize(network)


def failure_advice(network: Network) -> str:
    """The likeliest cure for a run that has diverged."""
    if network.training.step_size:
        return "lower training.step_size, or remove it so that it is chosen for you"
    if network.model.own_module:
        return "check the loss's gradient, or raise training.penalty"
    if network.training.penalty:
        return "remove training.penalty, so that it is chosen for you"
    return "scale down the largest columns"
