"""The analyses of a study. Each is the network file with its own keys laid over it."""

from dataclasses import dataclass
from typing import Any

from p2pagent.config.checks import check_distinct
from p2pagent.config.data_settings import DataSettings, DescriptionSettings
from p2pagent.config.formula import Formula, parse_formula
from p2pagent.config.losses import LOSSES, SURVIVAL_LOSS
from p2pagent.config.names import name_key
from p2pagent.config.network import Network
from p2pagent.config.schema import ModelSettings
from p2pagent.config.section import Section, unknown_key

_BY_COLUMN = "categories", "missing_codes"  # An analysis overrides these one column at a time.


@dataclass(frozen=True)
class Analysis:
    """A file with a formula but no [analyses] has one analysis, whose name is empty."""

    name: str
    network: Network
    description: DescriptionSettings | None = None  # in place of a model

    @property
    def columns(self) -> list[str] | None:
        """Those that it names. None stands for all that are not ignored."""
        data, description = self.network.data, self.description
        named: list[str] = data.subset_expression.columns if data.subset_expression else []
        if description is not None:
            by = filter(None, [description.by])
            return None if description.describe is True else [*description.describe, *by, *named]
        named += data.roles.values()
        if formula := data.parsed_formula:
            return [*formula.outcome_columns, *formula.predictors, *named]
        return None if data.features is None else [data.label, *data.features, *named]


def analyses_of(network: Network) -> list[Analysis]:
    return [analysis_of(network, name) for name in network.analyses or [""]]


def analysis_of(network: Network, name: str) -> Analysis:
    """Raises ValueError."""
    own = network.analyses.get(name, {})
    sections = DescriptionSettings, DataSettings, ModelSettings
    known = [key for section in sections for key in section.model_fields]
    for key in own.keys() - {*known}:
        raise unknown_key(key, known)
    described, data, model = ({k: own[k] for k in s.model_fields if k in own} for s in sections)
    if described:
        modeling: tuple[str, ...] = (
            "formula",
            "label",
            "features",
            "weight",
            "offset",
            "exposure",
            "holdout",
        )
        modeling += "trials", "cluster"
        for key in [*model, *filter(data.__contains__, modeling)]:
            raise ValueError(f"a description has no {key}; remove it, or remove describe and by")
        description = DescriptionSettings.model_validate(described)
        if network.secure_aggregation and name_key(description.by or "") == "site":
            raise ValueError("by: secure_aggregation shows no site's own figures; remove that key")
        if description.describe is not True:
            check_distinct("describe", description.describe)
        settings = DataSettings.model_validate(_data_keys(network, data))
        return Analysis(name, _with(network, data=settings), description)
    if not (
        own.keys() & {"loss", "formula", "label"} or network.model_fields_set & {"model", "data"}
    ):
        raise ValueError('it has no model; add one such as formula = "y ~ x", or describe = true')
    data = _data_keys(network, data)
    model = _model_keys(network, model, data)
    if _response(data) != _response(_data_keys(network, {})) and _response(_given(network.data)):
        _drop_inherited(own, model, data)
        data = {key: value for key, value in data.items() if key != "trials" or key in own}
    if (spec := LOSSES.get(str(model.get("loss", "logistic")))) and not spec.has_classes:
        _drop_inherited(own, model, data)
    settings = DataSettings.model_validate(data)
    if formula := settings.parsed_formula:
        model |= {} if formula.intercept and formula.time is None else {"intercept": False}
        if "missing" not in data:
            settings = settings.model_copy(update={"missing": "drop"})
    merged = _with(network, data=settings, model=ModelSettings.model_validate(model))
    if merged.model.is_external:
        raise ValueError('a study cannot have the loss "external"; choose another')
    merged.check_model()
    return Analysis(name, merged)


def _with(network: Network, **sections: object) -> Network:
    return network.model_copy(update={"analyses": {}, **sections})


def _given(section: DataSettings | ModelSettings) -> dict[str, Any]:
    return {key: getattr(section, key) for key in section.model_fields_set}


def _data_keys(network: Network, own: dict[str, Any]) -> dict[str, Any]:
    keys = _given(network.data)
    if own.keys() & {"formula", "label", "features"}:
        replaced = ("label", "features", "formula") if "formula" in own else ("formula",)
        keys = {key: value for key, value in keys.items() if key not in replaced}
    for key in _BY_COLUMN:
        if isinstance(columns := own.get(key), dict):
            taken = set(map(name_key, columns))
            shared = {n: of for n, of in keys.get(key, {}).items() if name_key(n) not in taken}
            own = own | {key: shared | columns}
    return _without_unset(DataSettings, keys | own)


def _without_unset(section: type[Section], keys: dict[str, Any]) -> dict[str, Any]:
    """`false` takes back an optional key that the analysis would inherit."""
    fields = section.model_fields
    return {k: v for k, v in keys.items() if v is not False or fields[k].default is not None}


def _model_keys(network: Network, own: dict[str, Any], data: dict[str, Any]) -> dict[str, Any]:
    """With the defaults that some keys imply."""
    keys = (_given(network.model) if "model" in network.model_fields_set else {}) | own
    keys = _without_unset(ModelSettings, keys)
    keys = {"covariance": "robust"} | keys if data.get("cluster") else keys
    if (formula := _formula(data)) and formula.time:
        keys = {"loss": SURVIVAL_LOSS} | keys
    has_errors = keys.get("standard_errors", keys.get("covariance") == "robust")
    return {"l2": 0.0} | keys if has_errors is True else keys


def _formula(data: dict[str, Any]) -> Formula | None:
    try:
        return parse_formula(data["formula"])
    except (KeyError, TypeError, ValueError):  # The section's own check names a bad formula.
        return None


def _response(data: dict[str, Any]) -> str:
    formula = _formula(data)
    return name_key(formula.response.text if formula else str(data.get("label", "")))


def _drop_inherited(own: dict[str, Any], model: dict[str, Any], data: dict[str, Any]) -> None:
    """The file's classes are of its own label, and of a loss that has classes."""
    for keys, key in ((model, "classes"), (data, "label_groups")):
        if key not in own and own:
            keys.pop(key, None)
