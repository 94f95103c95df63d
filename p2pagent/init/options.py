"""The options of `p2pagent init`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from p2pagent.config.schema import MissingPolicy
from p2pagent.data import Source
from p2pagent.data.source import Setting


@dataclass(frozen=True)
class InitOptions:
    """A field for each flag, under its name. None leaves the choice to `init`."""

    sources: Sequence[Source]  # --data, with the flags that say how the tables were saved
    label: str
    ignore: Sequence[str]
    columns: Sequence[str]
    categorical: Sequence[str]
    missing: MissingPolicy | None
    missing_values: Sequence[str]
    label_groups: Sequence[str]  # CLASS=LABEL,LABEL
    weight: str | None
    offset: str | None
    site_effect: bool
    split: str | None  # "even" or "label"
    split_by: str | None
    standardize: bool
    holdout: float | None

    graph: str | None
    edges: Sequence[str]
    agents: int | None
    degree: int | None
    hosts: Sequence[str]
    relay: Sequence[str]
    port: int

    loss: str | None
    classes: Sequence[str]
    l2: float | None
    standard_errors: bool
    seed: int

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
