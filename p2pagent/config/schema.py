"""The network file's tables, with their defaults. docs/reference/network-file.md explains them."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    StrictBool,
    ValidationInfo,
    model_validator,
)

from p2pagent.config.address import Address
from p2pagent.config.checks import check_distinct, near_match
from p2pagent.config.losses import LOSSES, LossSpec, default_loss
from p2pagent.config.names import cased_key, name_key

if TYPE_CHECKING:  # An agent without a formula saves their memory.
    from p2pagent.config.expressions import Expression
    from p2pagent.config.formula import Formula

FORMAT_VERSION = 1
EXTERNAL = "external"  # as a loss: the user's own program trains

Label = bool | int | float | str
MissingPolicy = Literal["refuse", "drop", "mean"]


def _address(value: object) -> Address:
    return value if isinstance(value, Address) else Address.parse(str(value))


def _beside_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path


def _public_key(key: str) -> str:
    if not re.fullmatch(r"[0-9a-zA-Z.:+=^!/*?&<>()\[\]{}@%$#-]{40}", key):
        raise ValueError("a public key has 40 characters; copy it whole from `p2pagent keygen`")
    return key


def _formula(text: str) -> str:
    from p2pagent.config.formula import parse_formula

    parse_formula(text)
    return text


def _expression(text: str) -> str:
    from p2pagent.config.expressions import parse_expression

    parse_expression(text)
    return text


def _condition(text: str) -> str:
    from p2pagent.config.expressions import parse_expression

    if not parse_expression(text).is_condition:
        raise ValueError('it is no condition; write one such as "age >= 18"')
    return text


def _columns_or_all(value: object) -> object:
    if value is not True and not (
        isinstance(value, list | tuple) and all(each and isinstance(each, str) for each in value)
    ):
        raise ValueError(f'found {value!r}; write true, or a list such as ["age", "smoker"]')
    return value


_Formula = Annotated[str, AfterValidator(_formula)]
_Address = Annotated[Address, PlainValidator(_address), PlainSerializer(str)]
_File = Annotated[Path, AfterValidator(_beside_file)]
_Positive = Annotated[float, Field(gt=0, strict=True)]
_NotNegative = Annotated[float, Field(ge=0, strict=True)]
Count = Annotated[int, Field(ge=1, strict=True)]
_Name = Annotated[str, Field(min_length=1)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        for key in table if isinstance(table, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}; {near_match(str(key), cls.model_fields)}")
        return table


class _FileFormat(Section):
    """How a table was saved. What is left out is detected, or refused if it is ambiguous."""

    encoding: str | None = None
    delimiter: Annotated[str, Field(min_length=1, max_length=1)] | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None


class CodingSettings(Section):
    """How a table's cells become a model's numbers. A result keeps these keys."""

    columns: tuple[str, ...] | None = None
    categories: dict[str, tuple[Label, ...]] = {}
    missing: MissingPolicy = "refuse"
    missing_values: tuple[str | int | float, ...] = ()
    missing_codes: dict[str, tuple[str | int | float, ...]] = {}
    label_groups: dict[str, tuple[Label, ...]] = {}
    weight: _Name | None = None
    offset: _Name | None = None
    exposure: _Name | None = None
    trials: _Name | None = None
    cluster: _Name | None = None
    site_effect: StrictBool = False
    reference_site: _Name | None = None

    @model_validator(mode="after")
    def _lists_each_once(self) -> Self:
        if self.columns is not None:
            check_distinct("columns", self.columns)
        for key, lists in (("categories", self.categories), ("missing_codes", self.missing_codes)):
            if lists:
                check_distinct(key, lists)
        for name, levels in self.categories.items():
            check_distinct(f"categories.{name}", levels, cased_key)
        if self.label_groups:
            grouped = [label for labels in self.label_groups.values() for label in labels]
            check_distinct("label_groups", grouped)
        return self

    @property
    def row_terms(self) -> dict[str, str]:
        """The columns of numbers that are no features, by the key that names each."""
        named = {"weight": self.weight, "offset": self.offset, "exposure": self.exposure}
        return {key: name for key, name in named.items() if name}

    @property
    def roles(self) -> dict[str, str]:
        """The same, with the columns that only a study reads."""
        named = {"trials": self.trials, "cluster": self.cluster}
        return self.row_terms | {key: name for key, name in named.items() if name}


class Design(Section):
    """What the sites have agreed on for a formula. A result keeps it."""

    formula: _Formula
    intercept: bool = True  # or a baseline hazard
    levels: dict[str, tuple[Label, ...]] = {}  # by variable; the first is the reference
    knots: dict[str, tuple[float, ...]] = {}  # by spline, with the two at its ends

    @property
    def parsed_formula(self) -> "Formula":
        from p2pagent.config.formula import parse_formula

        return parse_formula(self.formula)

    @property
    def strata(self) -> list[str]:
        """Those of a Cox model."""
        formula = self.parsed_formula
        return ["site", *(each.text for each in formula.strata)] if formula.time else []


class DescriptionSettings(Section):
    describe: Annotated[Literal[True] | tuple[str, ...], BeforeValidator(_columns_or_all)]
    by: _Name | None = None


class DataSettings(CodingSettings, _FileFormat):
    label: str = "label"
    formula: _Formula | None = None
    subset: Annotated[str, AfterValidator(_condition)] | None = None
    ignore: tuple[str, ...] = ()
    features: tuple[_Name, ...] | None = None
    feature_count: Count | None = None
    first_index: Annotated[int, Field(ge=0, le=1, strict=True)] | None = None
    standardize: StrictBool = False
    holdout: Annotated[float, Field(ge=0, lt=1, strict=True)] = 0.0

    @model_validator(mode="after")
    def _formula_names_the_columns(self) -> Self:
        if (formula := self.parsed_formula) is None:
            return self
        for key in self.model_fields_set & {"label", "features"}:
            raise ValueError(f"a formula replaces {key}; remove one of the two")
        if self.missing == "mean" and not formula.is_plain:
            raise ValueError(
                'missing = "mean" fills in plain columns, and the formula has interactions or '
                'functions; set missing = "drop"'
            )
        return self

    @model_validator(mode="after")
    def _categories_are_features(self) -> Self:
        others = set(map(name_key, (self.label, *self.ignore)))
        for name in self.categories:
            if name_key(name) in others:
                raise ValueError(
                    f"categories: {name!r} is the label or is ignored; remove its levels"
                )
        return self

    @model_validator(mode="after")
    def _each_column_has_one_role(self) -> Self:
        roles = dict.fromkeys(map(name_key, self.ignore), "ignored")
        roles |= dict.fromkeys(map(name_key, self.categories), "a category")
        roles[name_key(self.label)] = "the label"
        for key, name in self.roles.items():
            if key == "cluster" and roles.get(name_key(name)) in ("ignored", "a category"):
                continue
            if (role := roles.setdefault(name_key(name), f"the {key}")) != f"the {key}":
                raise ValueError(f"{key}: {name!r} is {role}; name a column of numbers of its own")
        if self.features is not None:
            check_distinct("features", self.features)
        for name in self.features or ():
            if (role := roles.get(name_key(name), "a category")) != "a category":
                raise ValueError(f"features: {name!r} is {role}; take it out of one of the two")
        return self

    @property
    def parsed_formula(self) -> "Formula | None":
        if self.formula is None:
            return None
        from p2pagent.config.formula import parse_formula

        return parse_formula(self.formula)

    @property
    def subset_expression(self) -> "Expression | None":
        if self.subset is None:
            return None
        from p2pagent.config.expressions import parse_expression

        return parse_expression(self.subset)

    @property
    def coding(self) -> CodingSettings:
        """Without the levels of columns that `features` leaves out."""
        keys = {key: getattr(self, key) for key in CodingSettings.model_fields}
        if self.features is not None:
            chosen = set(map(name_key, self.features))
            keys["categories"] = {
                n: of for n, of in self.categories.items() if name_key(n) in chosen
            }
        return CodingSettings.model_construct(**keys)


class ModelSettings(Section):
    loss: str = "logistic"
    classes: tuple[Label, ...] | None = None
    l2: _NotNegative | None = None
    intercept: StrictBool = True
    reduction: Literal["sum", "mean"] = "sum"
    standard_errors: StrictBool = False
    covariance: Literal["model", "robust"] = "model"
    validation: Literal["pooled", "leave-one-site-out"] | None = None
    options: dict[str, Any] = {}

    @model_validator(mode="before")
    @classmethod
    def _robust_errors_are_errors(cls, table: Any) -> Any:
        is_robust = isinstance(table, dict) and table.get("covariance") == "robust"
        return {"standard_errors": True} | table if is_robust else table

    @model_validator(mode="after")
    def _classes_suit_the_loss(self) -> Self:
        spec = self.spec
        if spec is None and not re.fullmatch(rf"[\w.]+:\w+|{EXTERNAL}", self.loss):
            choices = (*LOSSES, EXTERNAL, "package.module:factory")
            raise ValueError(f"unknown loss {self.loss!r}; {near_match(self.loss, choices)}")
        count = len(self.classes or ())
        spellings = {str(label).strip().casefold() for label in self.classes or ()}
        if min(len(spellings), len(set(self.classes or ()))) < count:
            raise ValueError("classes holds a label twice; list each once")
        if spec is None:
            return self
        if not spec.has_classes and self.classes is not None:
            raise ValueError(f"the {self.loss} loss has no classes; remove that key")
        if count > (most := spec.class_counts[-1]):
            raise ValueError(
                f"the {self.loss} loss takes {most} classes, not {count}; "
                f'use "{default_loss(count)}"'
            )
        if self.classes is not None and count not in spec.class_counts:
            raise ValueError(self.need_of_classes)
        if self.options:
            raise ValueError('options go to a loss of the form "package.module:factory" only')
        return self

    @property
    def lacks_classes(self) -> bool:
        """In a study, the sites then agree on them."""
        return self.spec is not None and self.spec.has_classes and self.classes is None

    @property
    def need_of_classes(self) -> str:
        return (
            f"the {self.loss} loss needs the labels of the whole network; "
            "add them, such as classes = [0, 1]"
        )

    @property
    def spec(self) -> LossSpec | None:
        """What the loss's name means. None for a user's own."""
        return LOSSES.get(self.loss)

    @property
    def has_counts(self) -> bool:
        return self.spec is not None and self.spec.has_counts

    @property
    def is_survival(self) -> bool:
        return self.spec is not None and self.spec.is_survival

    @property
    def has_baseline(self) -> bool:
        """Whether something takes up a constant, so that a category needs a reference level."""
        return self.intercept or self.is_survival

    @property
    def is_external(self) -> bool:
        return self.loss == EXTERNAL

    @property
    def own_module(self) -> str | None:
        """The module of a user's own loss, which every agent imports."""
        return self.loss.partition(":")[0] if ":" in self.loss else None


class TrainingSettings(Section):
    schedule: Literal["async", "rounds"] = "async"
    tolerance: _Positive = 1e-6
    batch_size: Count | None = None
    step_size: _Positive | None = None
    penalty: _Positive | None = None
    share_curvature: StrictBool = True
    start: Literal["zero", "random"] = "zero"
    seed: Annotated[int, Field(ge=0, strict=True)] = 0
    max_seconds: _Positive | None = None
    max_iterations: Count | None = None
    checkpoint_seconds: _Positive = 5.0
    optimizer: Literal["sgd", "adam"] | None = None
    steps: Count | None = None

    @model_validator(mode="after")
    def _iterations_need_rounds(self) -> Self:
        if self.max_iterations is not None and self.schedule != "rounds":
            raise ValueError(
                'max_iterations counts iterations of schedule = "rounds"; set that, '
                "or use max_seconds"
            )
        return self


class LocalSgdSettings(Section):
    """What local SGD sets by itself, unless it is given."""

    interval: Count | None = None
    pull: Annotated[float, Field(gt=0, le=100, strict=True)] | None = None  # It has no effect.
    level: _Positive | None = None
    wait: StrictBool = True


class RoundsSettings(Section):
    """What only the paper's Algorithms 1 to 3 need."""

    threshold: _Positive = 1.0
    carry_over: StrictBool = False
    zoom_every: Count = 25
    zoom_factor: Annotated[float, Field(gt=0, lt=1, strict=True)] = 0.1


class QuantizationSettings(Section):
    quantizer: Literal["symmetric", "floor", "ceil", "sparsifier", "none"] = "symmetric"
    delta: _Positive | None = None
    zoom: StrictBool = True


class LinkSettings(Section):
    timeout_seconds: _Positive = 60.0
    startup_seconds: _Positive = 3600.0


class AgentSettings(_FileFormat):
    address: _Address | None = None
    bind: _Address | None = None
    relay: StrictBool = False
    data: _File | None = None
    test: _File | None = None
    derive: dict[_Name, Annotated[str, AfterValidator(_expression)]] = {}
    steps: Count | None = None
    step_seconds: _NotNegative = 0.0
    activation: Annotated[float, Field(gt=0, le=1, strict=True)] = 1.0
    delta: _Positive | None = None
    public_key: Annotated[str, AfterValidator(_public_key)] | None = None
    secret_key: _File | None = None

    @model_validator(mode="after")
    def _relay_has_no_table(self) -> Self:
        if self.derive:
            check_distinct("derive", self.derive)
        if self.relay and (self.data or self.test or self.derive):
            key = "data" if self.data else "test" if self.test else "derive"
            raise ValueError(f"a relay has no rows; remove {key}, or remove relay = true")
        return self
