"""What the flags of a study mean for `init`, which reads and checks tables of plain columns."""

from dataclasses import replace

from p2pagent.config.data_settings import DataSettings
from p2pagent.config.formula import Formula
from p2pagent.config.loading import parse_section
from p2pagent.config.losses import SURVIVAL_LOSS
from p2pagent.config.names import name_key
from p2pagent.data import Columns, read_frame
from p2pagent.data.coding import SITE
from p2pagent.errors import InputError
from p2pagent.init.inference import ModelChoice
from p2pagent.init.options import InitOptions
from p2pagent.init.tables import LabeledTables, read_tables


def read_study_tables(options: InitOptions) -> LabeledTables:
    """As `read_tables`. The columns of a formula, and the trials, are read as features."""
    data = parse_section(DataSettings, {"formula": options.formula, "subset": options.subset})
    formula, plain = data.parsed_formula, _with_columns(options, data)
    loss = options.loss or _implied_loss(options, formula)
    is_label = formula is None or (formula.response.operation == "column" and not formula.time)
    if is_label and not options.trials:
        return _with_listed_levels(read_tables(_with_cluster(plain)), options)
    plain = _with_cluster(replace(plain, classes=[], exposure=None, standard_errors=False))
    try:
        tables = read_tables(replace(plain, loss="squared"))
    except InputError:
        if not (formula and formula.response.is_condition):
            raise
        tables = read_tables(replace(plain, loss=None))  # It may compare a column of text.
    kept = replace(tables.options, loss=loss, standard_errors=options.standard_errors)
    coding = tables.coding.model_copy(update={"exposure": options.exposure})
    model = ModelChoice(loss, None, "as given" if options.loss else "by the response")
    tables = replace(tables, options=kept, coding=coding, of_response=model)
    return _with_listed_levels(tables, options)


def _implied_loss(options: InitOptions, formula: Formula | None) -> str:
    if formula and formula.time:
        return SURVIVAL_LOSS
    return (
        "logistic" if options.trials or (formula and formula.response.is_condition) else "squared"
    )


def _with_columns(options: InitOptions, data: DataSettings) -> InitOptions:
    in_subset = data.subset_expression.columns if data.subset_expression else []
    trials = [options.trials] if options.trials else []
    if (formula := data.parsed_formula) is None:
        unread = set(map(name_key, options.ignore)) & set(map(name_key, in_subset))
        if options.features:
            read = [options.label, *options.features, *trials, SITE]
            unread = set(map(name_key, in_subset)) - set(map(name_key, read))
        if unread and len(options.sources) == 1:
            raise InputError(
                f"--subset: the split tables would lack {min(unread)!r}, which is no feature; "
                "give the model with --formula"
            )
        return replace(options, features=options.features and [*options.features, *trials])
    if options.features or options.label != "label":
        raise InputError("--formula replaces --label and --features; leave those out")
    label, *others = formula.outcome_columns
    features = [*formula.predictors, *others, *in_subset, *trials]
    if SITE in map(name_key, features) and not _has_site_column(options):
        features = [name for name in features if name_key(name) != SITE]
    coded = [each.name for each in formula.factors if each.is_category and each.name in features]
    categorical = [*options.categorical, *coded * bool(options.sources)]
    return replace(options, label=label, features=features or [label], categorical=categorical)


def _with_cluster(options: InitOptions) -> InitOptions:
    """The parts of a split table need the column. Otherwise it is none of `init`'s business."""
    cluster, named = options.cluster, [*options.features, SITE, options.split_by or ""]
    if not cluster or name_key(cluster) in map(name_key, named):
        return options
    if len(options.sources) != 1:
        return replace(options, ignore=[*options.ignore, cluster])
    if not options.split_by:
        raise InputError("--cluster: a cluster must lie within one site; split with --split-by")
    return replace(
        options,
        ignore=[name for name in options.ignore if name_key(name) != name_key(cluster)],
        features=options.features and [*options.features, cluster],
        categorical=[*options.categorical, cluster],
    )


def _with_listed_levels(tables: LabeledTables, own: InitOptions) -> LabeledTables:
    """Under a formula, the sites agree on all the levels that the user has not named."""
    given = set(map(name_key, own.categorical))
    listed = {
        name: levels
        for name, levels in tables.coding.categories.items()
        if name_key(name) in given or not (own.formula or own.has_role(name))
    }
    return replace(tables, listed=listed)


def _has_site_column(options: InitOptions) -> bool:
    if not options.sources or name_key(options.split_by or "") == SITE:
        return False
    names = tuple(options.columns) or None
    asked = Columns(features=(), categories=(SITE,), names=names, are_optional=True)
    return bool(read_frame(options.sources[0], asked).categories)
