"""The coding that a result was trained with, applied to new rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from p2pagent.arrays import Booleans, Rows
from p2pagent.config import CodingSettings, Label
from p2pagent.config.names import name_key
from p2pagent.data import Columns, Frame
from p2pagent.data.coding import Coding
from p2pagent.data.gaps import rows_with_gaps, with_gaps_filled
from p2pagent.data.source import Origin
from p2pagent.errors import InputError
from p2pagent.results import Result


@dataclass(frozen=True)
class SavedCoding:
    settings: CodingSettings
    label: str
    classes: list[Label] | None
    features: tuple[str, ...]
    means: dict[str, float] | None

    @classmethod
    def of(cls, result: Result) -> "SavedCoding":
        settings, features = result.coding or CodingSettings(), tuple(result.features)
        return cls(settings, result.label, result.classes, features, result.imputed_means)

    def with_columns(self, names: Sequence[str]) -> "SavedCoding":
        """For a table without a header whose columns are not those of training."""
        return replace(self, settings=self.settings.model_copy(update={"columns": tuple(names)}))

    def passing_gaps(self) -> "SavedCoding":
        """One that leaves a row with a gap unscored, where this one would refuse it."""
        if self.settings.missing != "refuse":
            return self
        return replace(self, settings=self.settings.model_copy(update={"missing": "drop"}))

    @property
    def coding(self) -> Coding:
        return Coding(self.settings, self.classes)

    @property
    def numeric_features(self) -> tuple[str, ...]:
        indicators = set(map(name_key, self.coding.indicators))
        if not indicators:
            return self.features
        return tuple(name for name in self.features if name_key(name) not in indicators)

    @property
    def columns(self) -> Columns:
        """The model's columns, and the labels as text if the table has them."""
        columns, features = self.coding.columns(self.label), self.numeric_features
        return replace(columns, numeric_label=False, optional_label=True, features=features)

    def encode(self, origin: Origin, frame: Frame) -> tuple[Booleans, Rows]:
        """Which rows can be scored, and their features in the model's order."""
        usable = self.coding.usable(origin, frame)
        if self.means is None:  # A run that ended early has none.
            usable &= ~rows_with_gaps(frame.rows)
        rows = self.coding.encode(origin, frame.take(usable))[1]
        names = (*self.numeric_features, *self.coding.indicators)
        if self.means is not None:
            rows = with_gaps_filled(rows, np.array([self.means.get(name, 0.0) for name in names]))
        if names == self.features:
            return usable, rows
        places = {name_key(name): at for at, name in enumerate(names)}
        if len(places) != len(self.features):
            raise InputError(
                "the result's categories do not fit its features; train again, and leave the file "
                "as it is"
            )
        return usable, rows[:, [places[name_key(name)] for name in self.features]]
