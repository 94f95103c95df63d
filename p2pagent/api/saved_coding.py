"""The coding that a result was trained with, applied to new rows."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from p2pagent.arrays import Booleans, Rows
from p2pagent.config import CodingSettings, Label
from p2pagent.config.checks import near_match
from p2pagent.config.data_settings import Design
from p2pagent.config.names import distinct_keys, name_key
from p2pagent.data import Columns, Frame
from p2pagent.data.coding import SITE, Coding, at_site
from p2pagent.data.evaluation import evaluate
from p2pagent.data.gaps import rows_with_gaps, with_gaps_filled
from p2pagent.data.labeled_numbers import warn_of_labeled_gaps
from p2pagent.data.model_matrix import ModelMatrix
from p2pagent.data.source import Origin
from p2pagent.data.variables import Reader, as_texts, gaps_in, read_variables, refuse_gaps
from p2pagent.errors import InputError
from p2pagent.init.topology import site_named
from p2pagent.results import Result


@dataclass(frozen=True)
class SavedCoding:
    settings: CodingSettings
    label: str
    classes: list[Label] | None
    features: tuple[str, ...]
    means: dict[str, float] | None
    sites: tuple[str, ...] = ()  # the levels of a site effect
    site: str | None = None  # of all new rows; otherwise they have a column for it
    design: Design | None = None

    @classmethod
    def of(cls, result: Result) -> "SavedCoding":
        settings, features = result.coding or CodingSettings(), tuple(result.features)
        saved = cls(settings, result.label, result.classes, features, result.imputed_means)
        return replace(saved._with(weight=None), sites=tuple(result.sites), design=result.design)

    def _with(self, **keys: object) -> "SavedCoding":
        return replace(self, settings=self.settings.model_copy(update=keys))

    def without_offset(self) -> "SavedCoding":
        return self._with(offset=None, exposure=None)

    def at_site(self, site: str) -> "SavedCoding":
        levels = self.design.levels.items() if self.design else ()
        sites = self.sites or [str(s) for n, own in levels if name_key(n) == SITE for s in own]
        if not sites:
            raise InputError("--site: the model has no site effect; leave that flag out")
        if (site := site_named(site, sites)) not in sites:
            raise InputError(f"--site: found {site!r}; {near_match(site, sites)}")
        return replace(self, site=site)

    def with_columns(self, names: Sequence[str]) -> "SavedCoding":
        """For a table without a header whose columns are not those of training."""
        return self._with(columns=tuple(names))

    def passing_gaps(self) -> "SavedCoding":
        """One that leaves a row with a gap unscored, where this one would refuse it."""
        return self._with(missing="drop") if self.settings.missing == "refuse" else self

    @property
    def coding(self) -> Coding:
        return Coding(self.settings, self.classes, self.sites)

    @property
    def numeric_features(self) -> tuple[str, ...]:
        indicators = set(map(name_key, self.coding.indicators))
        if not indicators:
            return self.features
        return tuple(name for name in self.features if name_key(name) not in indicators)

    @property
    def columns(self) -> Columns:
        """The model's columns, and the labels as text if the table has them."""
        return replace(
            self.coding.columns(self.label, self.numeric_features),
            with_codes=(),
            numeric_label=False,
            optional_label=True,
            group=SITE if self.sites and self.site is None else None,
        )

    @property
    def inputs(self) -> tuple[str, ...]:
        """The columns that new rows need."""
        if self.design is None:
            return (*(self.columns.chosen or ()), *filter(None, [self.columns.group]))
        named = *self.design.parsed_formula.predictors, *self.settings.row_terms.values()
        return tuple(dict.fromkeys([*named, *filter(None, [self.columns.group])]))

    def read(self, origin: Origin, read: Reader) -> Frame:
        """New rows, prepared. Under a formula, the frame has its terms in place of the columns."""
        if self.design is None:
            frame = read(self.columns)
            warn_of_labeled_gaps(origin, self.coding, frame)
            return self.prepared(origin, frame)
        design, settings, formula = self.design, self.settings, self.design.parsed_formula
        names = [*self.inputs, *formula.response.columns]
        as_text = {n: own for n, own in design.levels.items() if isinstance(own[0], str)}
        if self.classes and formula.response.operation == "column":
            as_text[formula.response.text] = tuple(self.classes)
        rows = read_variables(origin, read, settings, names, listed=as_text, are_to_score=True)
        rows = replace(rows, site=self.site)
        for name in self.inputs if settings.missing == "refuse" else ():
            refuse_gaps(rows, name, gaps_in(rows.column(name)))
        frame = ModelMatrix.of(design).frame(rows, settings)
        if self.columns.group:
            frame = replace(frame, groups=as_texts(SITE, rows.column(SITE)))
        with contextlib.suppress(InputError):  # Without the response, there is only no score.
            frame = replace(frame, labels=as_texts(self.label, evaluate(formula.response, rows)))
        return self.prepared(origin, frame)

    def prepared(self, origin: Origin, frame: Frame) -> Frame:
        """A frame that was read with `columns`, with its offsets apart and its sites named."""
        if self.site is not None:
            frame = at_site(frame, self.site)
        elif (sites := frame.groups) is not None:
            names = (site_named(text, self.sites, frame.decimal) for text in sites.values)
            frame = replace(frame, groups=sites.respelled(names))
        return self.coding.prepared(origin, frame)

    def encode(self, origin: Origin, frame: Frame) -> tuple[Booleans, Rows]:
        """Which rows of a prepared frame can be scored, and their features in the model's order."""
        usable = self.coding.usable(origin, frame)
        if self.means is None:  # A run that ended early has none.
            usable &= ~rows_with_gaps(frame.rows)
        names, rows = self.coding.encode(origin, frame.take(usable))
        names = names if self.design else (*self.numeric_features, *self.coding.indicators)
        if self.means is not None:
            rows = with_gaps_filled(rows, np.array([self.means.get(name, 0.0) for name in names]))
        if names == self.features:
            return usable, rows
        places = {key: at for at, key in enumerate(distinct_keys(names))}
        if places.keys() != set(distinct_keys(self.features)):
            raise InputError(
                "the result's categories do not fit its features; train again, and leave the file "
                "as it is"
            )
        return usable, rows[:, [places[key] for key in distinct_keys(self.features)]]
