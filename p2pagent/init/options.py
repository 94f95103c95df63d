"""The options of `p2pagent init`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from p2pagent.config.data_settings import CodingSettings, MissingPolicy
from p2pagent.config.loading import parse_section
from p2pagent.config.names import name_key
from p2pagent.data import Source, exact_number
from p2pagent.data.levels import typed
from p2pagent.data.source import Setting
from p2pagent.errors import InputError


@dataclass(frozen=True)
class InitOptions:
    """A field for each flag, under its name. None leaves the choice to `init`."""

    sources: Sequence[Source]  # --data, with the flags that say how the tables were saved
    label: str
    formula: str | None
    subset: str | None
    ignore: Sequence[str]
    features: Sequence[str]
    columns: Sequence[str]
    categorical: Sequence[str]
    missing: MissingPolicy | None
    missing_values: Sequence[str]
    missing_codes: Sequence[str]  # COLUMN=CODE,CODE
    label_groups: Sequence[str]  # CLASS=LABEL,LABEL
    weight: str | None
    offset: str | None
    exposure: str | None
    trials: str | None
    cluster: str | None
    site_effect: bool
    reference_site: str | None
    split: str | None  # "even" or "label"
    split_by: str | None
    standardize: bool
    holdout: float | None

    graph: str | None
    edges: Sequence[str]
    agents: int | None
    degree: int | None
    hosts: Sequence[str]
    keys: Sequence[str]
    relay: Sequence[str]
    port: int

    loss: str | None
    classes: Sequence[str]
    l2: float | None
    standard_errors: bool
    covariance: str | None
    validation: str | None
    seed: int

    @property
    def chosen_features(self) -> list[str] | None:
        """--features, without the columns that another flag gives a role."""
        roles = (self.label, self.split_by, self.weight, self.offset, self.exposure, *self.ignore)
        taken = {name_key(name) for name in roles if name}
        chosen = {name_key(name): name for name in self.features}
        return [name for key, name in chosen.items() if key not in taken] if chosen else None

    def has_role(self, column: str) -> bool:
        """Whether it is the trials or the cluster, which are read along with the features."""
        return name_key(column) in (name_key(name) for name in (self.trials, self.cluster) if name)

    @property
    def only_describes(self) -> bool:
        """Whether it has keys, but neither a table nor a model."""
        return bool(self.keys) and not (self.sources or self.formula or self.loss or self.classes)

    @cached_property
    def coding(self) -> CodingSettings:
        """What the flags settle of the coding."""
        groups = _lists("--label-groups", self.label_groups, "CLASS=LABEL,LABEL", "ill=1,2,3")
        codes = _lists("--missing-codes", self.missing_codes, "COLUMN=CODE,CODE", "drinks=77,88")
        keys = {
            "columns": self.columns or None,
            "missing": self.missing or "refuse",
            "missing_values": list(dict.fromkeys(self.missing_values)),
            "missing_codes": {name: list(dict.fromkeys(each)) for name, each in codes.items()},
            "weight": self.weight,
            "offset": self.offset,
            "exposure": self.exposure,
            "site_effect": self.site_effect,
            "reference_site": self.reference_site,
            "label_groups": {
                name: typed(labels, [exact_number(label, ".") for label in labels])
                for name, labels in groups.items()
            },
        }
        return parse_section(CodingSettings, keys)

    def with_flag(self, setting: Setting) -> "InitOptions":
        """As if the flag stood at the end of the command."""
        value: Any = setting.value
        if isinstance(value, tuple):
            value = (*getattr(self, setting.key), *value)
        return replace(self, **{setting.key: value})

    def without_row(self, path: Path | str, row: int) -> "InitOptions":
        sources = [
            replace(each, skipped_rows=each.skipped_rows | {row}) if each.path == path else each
            for each in self.sources
        ]
        return replace(self, sources=sources)


def _lists(flag: str, words: Sequence[str], form: str, example: str) -> dict[str, list[str]]:
    """The lists of a flag whose words are NAME=A,B. A name keeps its first spelling."""
    names: dict[str, str] = {}
    lists: dict[str, list[str]] = {}
    for word in words:
        # The sign is part of a name such as <=50K.
        found = re.fullmatch(r"((?:[<>]=)?[^=]*)=(.*)", word, re.DOTALL)
        if not (found and found[1] and all(found[2].split(","))):
            raise InputError(f"{flag}: {word!r} is no {form}; write one such as {example}")
        name = names.setdefault(name_key(found[1]), found[1])
        lists.setdefault(name, []).extend(found[2].split(","))
    return lists
