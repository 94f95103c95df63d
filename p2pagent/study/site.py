"""A site's part in one analysis: its rows, what it offers the others, and the shard that it trains.

Everything here raises InputError. That of a `SiteError` has a cause that the others may hear.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.config import Network
from p2pagent.config.analyses import Analysis
from p2pagent.config.expressions import Expression
from p2pagent.config.formula import Factor, Formula
from p2pagent.config.names import name_key
from p2pagent.config.network import NO_SITE_EFFECT
from p2pagent.data import MemoryBudget, Shard, Table, load_shard
from p2pagent.data.coding import Coding
from p2pagent.data.evaluation import evaluate, tested_levels
from p2pagent.data.frame import TextColumn
from p2pagent.data.labels import UNLISTED, positions_of
from p2pagent.data.responses import (
    clusters_of,
    events_of,
    groups_of,
    successes_and_trials,
    times_of,
)
from p2pagent.data.shards import coded_shard, hold_out
from p2pagent.data.site_description import Describer, Groups, Levels, personal_kind, stray_words
from p2pagent.data.small_cells import is_small
from p2pagent.data.source import quoted
from p2pagent.data.summaries import USUAL_MIN_COUNT, Level, SiteSummary, VariableSummary
from p2pagent.data.variables import (
    MOST_LEVELS,
    Column,
    SiteError,
    Variables,
    as_texts,
    gaps_in,
    refuse_gaps,
)
from p2pagent.limits import MAX_TERMS
from p2pagent.study.agreement import Agreement, Offer
from p2pagent.study.site_table import SiteTable

NO_ROWS = Table((), np.zeros((0, 0)), np.zeros(0))


class _SiteAnalysis:
    def __init__(self, analysis: Analysis, table: SiteTable, min_count: int | None) -> None:
        self._analysis, self._data, self._table = analysis, analysis.network.data, table
        self._min_count, self._least = min_count, min_count or USUAL_MIN_COUNT

    @cached_property
    def variables(self) -> Variables:
        """In all rows."""
        return self._table.variables(self._analysis)

    def _in_subset(self, variables: Variables) -> tuple[Variables, int]:
        """Those rows, and how many more a gap leaves open."""
        if (subset := self._data.subset_expression) is None:
            return variables, 0
        holds = self._condition(subset, variables)
        return variables.take(holds == 1), int(np.isnan(holds).sum())

    @staticmethod
    def _condition(condition: Expression, variables: Variables) -> Floats:
        return variables.numbers(evaluate(condition, variables, strict=False))

    def _is_listed(self, name: str) -> bool:
        return name_key(name) in map(name_key, self._data.categories)

    def _personal_kind(self, values: Expression) -> str | None:
        """By all rows, as few of them look like identifiers."""
        is_site = values.operation == "column" and self.variables.is_site(values.text)
        if is_site or self._is_listed(values.text):
            return None
        column = evaluate(values, self.variables, strict=False)
        if not isinstance(column, TextColumn) and len(np.unique(column)) > MOST_LEVELS:
            return "amounts or an identifier"
        return personal_kind(as_texts(values.text, column))

    def _levels(self, values: Expression, rows: Variables) -> Levels:
        name = quoted(values.text)
        if kind := self._personal_kind(values):
            cause = f"its column {name} looks like {kind}, whose values are never sent"
            fix = "leave it out, or if all sites may see its levels, list them under categories"
            raise SiteError(rows.origin.error(f"{name} looks like {kind}; {fix}"), cause)
        return Levels.of(as_texts(values.text, evaluate(values, rows)), rows.decimal)

    def _summary(
        self, rows: Variables, dropped: int, groups: Groups, named: Mapping[str, Expression | None]
    ) -> SiteSummary:
        """None stands for a column that the table lacks."""
        if 0 < len(rows) < self._least:
            return SiteSummary(rows=None)
        describer = Describer(groups, self._least, rows.decimal)
        summaries = [self._described(name, each, rows, describer) for name, each in named.items()]
        tested = self._tested()
        return SiteSummary(
            rows=len(rows), dropped=dropped, groups=groups.sizes, variables=summaries, tested=tested
        )

    def _tested(self) -> dict[str, bool]:
        formula = self._data.parsed_formula
        expressions = [self._data.subset_expression, *(formula.expressions if formula else ())]
        return {
            f"{column.text} is compared with {level.text}": self._has_level(column, level)
            for expression in filter(None, expressions)
            for column, level in tested_levels(expression)
        }

    def _has_level(self, column: Expression, level: Expression) -> bool:
        """In enough of all rows. `site` has the name of every site."""
        if self.variables.is_site(column.text):
            sites = self._analysis.network.sites
            return UNLISTED not in positions_of([str(level.value)], sites, ".")
        test = Expression("==", f"{column.text} == {level.text}", (column, level))
        return bool(np.nansum(self._condition(test, self.variables)) >= self._least)

    def _described(
        self, name: str, values: Expression | None, rows: Variables, describer: Describer
    ) -> VariableSummary:
        if values is None:
            return describer.absent(name)
        column = evaluate(values, rows)
        if self._is_listed(name):
            return describer.of_levels(as_texts(name, column))
        if not isinstance(column, TextColumn):
            return describer.of_numbers(name, column)
        return describer.of_texts(as_texts(name, column), self._personal_kind(values))


class SiteDescription(_SiteAnalysis):
    @cached_property
    def _used(self) -> tuple[Variables, int]:
        """Rows that have no group are dropped."""
        assert self._analysis.description is not None
        rows, dropped = self._in_subset(self.variables)
        if (by := self._analysis.description.by) is None:
            return rows, dropped
        gaps = gaps_in(evaluate(Expression.column(by), rows))
        return rows.take(~gaps), dropped + int(gaps.sum())

    @property
    def rows(self) -> Variables:
        return self._used[0]

    @property
    def dropped(self) -> int:
        return self._used[1]

    def column(self, name: str) -> Column | None:
        return evaluate(Expression.column(name), self.rows) if self.rows.has(name) else None

    def offer(self) -> Offer:
        settings, variables = self._analysis.description, self.variables
        rows, dropped = self._used
        assert settings is not None
        groups, by = Groups.none(len(rows)), settings.by
        if by is not None:
            groups = Groups.of(self._levels(Expression.column(by), rows), self._least)
        listed = settings.describe
        names = self._table.names(self._analysis, variables) if listed is True else listed
        named = {
            name: Expression.column(name) if variables.has(name) else None
            for name in names
            if name_key(name) != name_key(by or "")
        }
        return Offer(summary=self._summary(rows, dropped, groups, named))


class SiteModel(_SiteAnalysis):
    @cached_property
    def _formula(self) -> Formula:
        data = self._data
        if formula := data.parsed_formula:
            return formula
        taken = set(map(name_key, [data.label, *data.roles.values()]))
        names = data.features or self._table.names(self._analysis, self.variables)
        return Formula.of_columns(data.label, (n for n in names if name_key(n) not in taken))

    @cached_property
    def _used(self) -> tuple[Variables, int]:
        return self._usable(self.variables)

    def _usable(self, variables: Variables) -> tuple[Variables, int]:
        """The rows of the subset that the model can take, and how many others that has."""
        formula, data = self._formula, self._data
        rows, dropped = self._in_subset(variables)
        needed = [*formula.outcome_columns, *data.roles.values()]
        kept = np.ones(len(rows), bool)
        for name in dict.fromkeys([*needed, *formula.predictors]):
            gaps = gaps_in(evaluate(Expression.column(name), rows, strict=False))
            if data.missing == "refuse":
                refuse_gaps(rows, name, gaps)
            kept &= ~gaps | (data.missing == "mean" and name not in needed)
        if data.weight:
            kept &= rows.numbers(evaluate(Expression.column(data.weight), rows, strict=False)) != 0
        if data.trials:
            kept[kept] = successes_and_trials(formula.response, data.trials, rows.take(kept))[1] > 0
        for name in (n for n in dict.fromkeys(needed + formula.predictors) if n):
            if name_key(name) in rows.derived:  # A value that is undefined is no gap.
                evaluate(Expression.column(name), rows)
        return rows.take(kept), dropped + int((~kept).sum())

    def offer(self) -> Offer:
        if self._table.is_a_matrix:
            return self._offer_of_a_matrix()
        formula, (rows, dropped) = self._formula, self._used
        if not len(rows):
            return Offer(summary=SiteSummary(rows=0, dropped=dropped, tested=self._tested()))
        targets, _ = self._responses(rows)
        is_left_out = self._analysis.network.model.validation == "leave-one-site-out"
        if is_left_out and any(map(rows.is_site, formula.predictors)):
            raise SiteError(NO_SITE_EFFECT, NO_SITE_EFFECT)
        levels = {
            each.name: found
            for each in formula.factors
            if (found := self._told(each, rows)) is not None
        }
        named: dict[str, Expression | None] = {}
        if len(formula.factors) <= MAX_TERMS:
            columns = dict.fromkeys([*formula.response.columns, *formula.predictors])
            secret = set(map(name_key, formula.time.columns if formula.time else ()))
            told = (
                name for name in columns if not (rows.is_site(name) or name_key(name) in secret)
            )
            named = {name: Expression.column(name) for name in told}
            named |= {
                each.values.text: each.values for each in formula.factors if each.knots is not None
            }
        return Offer(
            summary=self._summary(rows, dropped, Groups.none(len(rows)), named),
            columns=[] if self._data.formula else [each.name for each in formula.factors],
            levels=levels,
            classes=self._classes(rows),
            lacks_events=formula.time is not None and targets is not None and not targets.any(),
        )

    def values_of(self, factor: Factor) -> Floats:
        return self._used[0].numbers(evaluate(factor.values, self._used[0]))

    def _offer_of_a_matrix(self) -> Offer:
        if (model := self._analysis.network.model).lacks_classes:
            cause = f"its table has no named columns, so {model.need_of_classes}"
            raise SiteError(cause, cause)
        return Offer()

    def _told(self, factor: Factor, rows: Variables) -> list[Level] | None:
        """The levels of a category, or none if the network file lists them. None for numbers."""
        if factor.knots is not None:
            rows.numbers(evaluate(factor.values, rows))
            return None
        if self._is_listed(factor.name):
            return []
        column = evaluate(factor.values, rows)
        if not factor.is_category:
            if not isinstance(column, TextColumn):
                return None
            self._refuse_stray_words(column, rows)
        return self._common(factor.name, self._levels(factor.values, rows), rows)

    def _refuse_stray_words(self, column: TextColumn, rows: Variables) -> None:
        """By all rows, or else a subset without the words would make levels of the numbers."""
        whole = evaluate(Expression.column(column.name), self.variables, strict=False)
        if isinstance(whole, TextColumn) and (words := stray_words(whole)).any():
            text, name = quoted(whole.values[whole.codes[words.argmax()]]), column.name
            raise self.variables.error(
                f"most cells are numbers, but not {text}; write a number, or list it among the "
                f"missing codes, or for a category write C({name})",
                words,
                name,
                f"its column {quoted(name)} holds numbers and some text",
            )

    def _classes(self, rows: Variables) -> list[Level]:
        model, response = self._analysis.network.model, self._formula.response
        if self._data.trials or not (model.spec and model.lacks_classes):
            return []
        column, most = evaluate(response, rows), model.spec.class_counts[-1]
        values = column.values if isinstance(column, TextColumn) else np.unique(column)
        if len(values) <= MOST_LEVELS:
            texts = as_texts(response.text, column)
            texts = Coding.of(self._analysis.network).grouped(texts, rows.decimal)
            classes = Levels.of(texts, rows.decimal)
            if len(classes.levels) <= 2 or (most > 2 and not self._personal_kind(response)):
                return self._common(response.text, classes, rows)
        cause = f"{quoted(response.text)} has too many values for the {model.loss} loss"
        fix = 'for numbers set loss = "squared" or "poisson", or make classes with label_groups'
        raise SiteError(rows.origin.error(f"{cause}; {fix}"), f"{cause}; {fix}")

    def _common(self, name: str, column: Levels, rows: Variables) -> list[Level]:
        """The levels, unless one of them is too rare for the site's minimum count."""
        for at in np.flatnonzero(is_small(column.counts, self._min_count or 1))[:1]:
            raise too_few_rows(
                rows.origin.error(
                    f"{quoted(name)} is {quoted(column.levels[at].text)} in only "
                    f"{column.counts[at]} of its rows, and its minimum count is {self._min_count}; "
                    "merge rare levels, or leave their rows out with a subset"
                )
            )
        return column.levels

    def shard(self, agreement: Agreement, network: Network) -> Shard:
        """`network` is the agreement's."""
        name = self._table.name
        budget = MemoryBudget(network, [name])
        if name in agreement.idle:
            return Shard(NO_ROWS, dropped=0 if self._table.is_a_matrix else self._used[1])
        if self._table.is_a_matrix:
            return load_shard(network, name, budget)
        shard = self._coded(agreement, network, *self._used)
        if (test := self._table.test_variables(self._analysis)) is None:
            shard = hold_out(network, self.variables.origin, shard)
        elif len((usable := self._usable(test))[0]):
            shard = replace(shard, test=self._coded(agreement, network, *usable).train)
        budget.add(shard)
        return shard

    def _coded(
        self, agreement: Agreement, network: Network, rows: Variables, dropped: int
    ) -> Shard:
        frame = agreement.matrix(self._analysis).frame(rows, network.data)
        response: Column = evaluate(self._formula.response, rows)
        targets, vectors = self._responses(rows)
        if targets is not None or network.model.classes is None:
            frame = replace(frame, targets=rows.numbers(response) if targets is None else targets)
        else:
            frame = replace(frame, labels=as_texts(self._formula.response.text, response))
        shard = coded_shard(network, rows.origin, frame)
        if (trials := vectors.get("trials")) is not None:
            vectors["weights"] = trials * (
                1 if shard.train.weights is None else shard.train.weights
            )
        return replace(
            shard, train=replace(shard.train, **vectors), dropped=shard.dropped + dropped
        )

    def _responses(self, rows: Variables) -> tuple[Floats | None, dict[str, Any]]:
        """The targets, unless they are a plain label; and the `Table`'s further vectors."""
        formula, data = self._formula, self._data
        vectors: dict[str, Any] = {"clusters": data.cluster and clusters_of(data.cluster, rows)}
        if formula.time:
            vectors |= {"times": times_of(formula.time, rows)}
            vectors |= {"strata": groups_of(formula.strata, rows)}
            return events_of(formula.response, rows), vectors
        if data.trials:
            successes, trials = successes_and_trials(formula.response, data.trials, rows)
            return successes / trials, vectors | {"trials": trials}
        return None, vectors


def too_few_rows(error: Exception) -> SiteError:
    return SiteError(error, "it refuses, as the analysis is below its minimum count of rows")
