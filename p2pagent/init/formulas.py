"""What --formula and --subset mean for the other options of `init`."""

from dataclasses import replace

from p2pagent.config.loading import parse_section
from p2pagent.config.names import name_key
from p2pagent.config.schema import DataSettings
from p2pagent.data import Columns, read_frame
from p2pagent.data.coding import SITE
from p2pagent.errors import InputError
from p2pagent.init.options import InitOptions


def with_formula_columns(options: InitOptions) -> InitOptions:
    """With the formula's columns as the label and features, which `init` then checks and keeps."""
    data = parse_section(DataSettings, {"formula": options.formula, "subset": options.subset})
    in_subset = data.subset_expression.columns if data.subset_expression else []
    if (formula := data.parsed_formula) is None:
        unread = set(map(name_key, options.ignore)) & set(map(name_key, in_subset))
        if options.features:
            unread = set(map(name_key, in_subset)) - {
                *map(name_key, [options.label, *options.features]),
                SITE,
            }
        if unread and len(options.sources) == 1:
            raise InputError(
                f"--subset: the split tables would lack {min(unread)!r}, which is no feature; "
                "give the model with --formula"
            )
        return options
    if options.features or options.label != "label":
        raise InputError("--formula replaces --label and --features; leave those out")
    label, *others = formula.response.columns
    features = [*formula.predictors, *others, *in_subset]
    if SITE in map(name_key, features) and not _has_site_column(options):
        features = [name for name in features if name_key(name) != SITE]
    categorical = [
        each.name for each in formula.factors if each.is_category and each.name in features
    ]
    loss = options.loss
    if formula.response.operation != "column" and options.sources:
        loss = "squared"  # The column is read as numbers. `loss_of` has the one for the file.
    return replace(
        options,
        label=label,
        features=features or [label],
        categorical=[*options.categorical, *categorical * bool(options.sources)],
        loss=loss,
        classes=options.classes if loss == options.loss else [],
    )


def loss_of(options: InitOptions, inferred: str) -> str:
    """`options` are the user's own. A response that is a condition has two classes."""
    formula = parse_section(DataSettings, {"formula": options.formula}).parsed_formula
    if options.loss or formula is None or formula.response.operation == "column":
        return options.loss or inferred
    return "logistic" if formula.response.is_condition else "squared"


def _has_site_column(options: InitOptions) -> bool:
    if not options.sources or name_key(options.split_by or "") == SITE:
        return False
    names = tuple(options.columns) or None
    asked = Columns(features=(), categories=(SITE,), names=names, are_optional=True)
    return bool(read_frame(options.sources[0], asked).categories)
