"""The keys for the rows and columns of an analysis, and for how they are coded."""

from typing import TYPE_CHECKING, Annotated, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    StrictBool,
    model_validator,
)

from p2pagent.config.checks import check_distinct
from p2pagent.config.names import cased_key, name_key
from p2pagent.config.section import Count, FileFormat, Label, Name, Section

if TYPE_CHECKING:  # An agent without a formula saves their memory.
    from p2pagent.config.expressions import Expression
    from p2pagent.config.formula import Formula

MissingPolicy = Literal["refuse", "drop", "mean"]


def _formula(text: str) -> str:
    from p2pagent.config.formula import parse_formula

    parse_formula(text)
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


class CodingSettings(Section):
    """How a table's cells become a model's numbers. A result keeps these keys."""

    columns: tuple[str, ...] | None = None
    categories: dict[str, tuple[Label, ...]] = {}
    missing: MissingPolicy = "refuse"
    missing_values: tuple[str | int | float, ...] = ()
    missing_codes: dict[str, tuple[str | int | float, ...]] = {}
    label_groups: dict[str, tuple[Label, ...]] = {}
    weight: Name | None = None
    offset: Name | None = None
    exposure: Name | None = None
    trials: Name | None = None
    cluster: Name | None = None
    site_effect: StrictBool = False
    reference_site: Name | None = None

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
    by: Name | None = None


class DataSettings(CodingSettings, FileFormat):
    label: str = "label"
    formula: _Formula | None = None
    subset: Annotated[str, AfterValidator(_condition)] | None = None
    ignore: tuple[str, ...] = ()
    features: tuple[Name, ...] | None = None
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
