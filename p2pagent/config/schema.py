"""The network file's tables, but for [data]. docs/reference/network-file.md explains them."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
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
from p2pagent.config.section import Count, FileFormat, Label, Name, Section

FORMAT_VERSION = 1
EXTERNAL = "external"  # as a loss: the user's own program trains


def _address(value: object) -> Address:
    return value if isinstance(value, Address) else Address.parse(str(value))


def _beside_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path


def _public_key(key: str) -> str:
    if not re.fullmatch(r"[0-9a-zA-Z.:+=^!/*?&<>()\[\]{}@%$#-]{40}", key):
        raise ValueError("a public key has 40 characters; copy it whole from `p2pagent keygen`")
    return key


def _expression(text: str) -> str:
    from p2pagent.config.expressions import parse_expression

    parse_expression(text)
    return text


_Address = Annotated[Address, PlainValidator(_address), PlainSerializer(str)]
_File = Annotated[Path, AfterValidator(_beside_file)]
_Positive = Annotated[float, Field(gt=0, strict=True)]
_NotNegative = Annotated[float, Field(ge=0, strict=True)]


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


class AgentSettings(FileFormat):
    address: _Address | None = None
    bind: _Address | None = None
    relay: StrictBool = False
    data: _File | None = None
    test: _File | None = None
    derive: dict[Name, Annotated[str, AfterValidator(_expression)]] = {}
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
