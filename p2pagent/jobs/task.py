"""A task: one agent's objective over flat weights, and the way back to the user's model.

A `Task` follows from the network, the columns and the pooled moments, and is all that a relay has.
A `SiteTask` adds a table.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from p2pagent.arrays import Floats, Integers, Rows
from p2pagent.config import Network
from p2pagent.config.names import distinct_keys
from p2pagent.data.coding import Coding
from p2pagent.data.gaps import with_gaps_filled
from p2pagent.data.table import Table
from p2pagent.errors import InputError
from p2pagent.jobs.empty_levels import Inestimable, held_columns, level_columns
from p2pagent.learning.basis import Basis
from p2pagent.learning.losses.families import FAMILIES, Family, family_of
from p2pagent.learning.losses.loss import Outputs
from p2pagent.learning.losses.metrics import Metrics
from p2pagent.learning.losses.rows import fitting_scores
from p2pagent.learning.losses.site_loss import Responses, SiteLoss
from p2pagent.learning.models.assumptions import AssumptionSums
from p2pagent.learning.models.design import DesignMatrix, design_for
from p2pagent.learning.models.few_rows import linear_objective
from p2pagent.learning.models.inference import Fit, LikelihoodSums, meat_of, triangle_of
from p2pagent.learning.models.layout import Layout
from p2pagent.learning.models.linear import LinearObjective
from p2pagent.learning.models.linear_problem import LinearProblem
from p2pagent.learning.models.moments import Moments
from p2pagent.learning.models.preprocessing import (
    Centering,
    LevelCounting,
    MeanImputation,
    Preprocessing,
    Standardization,
)
from p2pagent.learning.objective import Objective, ZeroObjective
from p2pagent.learning.weight_layout import LinearLayout, TensorLayout, WeightLayout
from p2pagent.limits import MAX_TERMS, MAX_WEIGHTS


class ScoringError(Exception):
    """A user's own code raised an exception while it scored rows."""


def task_for(network: Network, table: Table, moments: Moments | None = None) -> "SiteTask":
    if network.model.loss in FAMILIES:
        return LinearTask(network, table, moments)
    from p2pagent.jobs.own_task import OwnTask

    return OwnTask(network, table, moments)


def family_in(network: Network) -> Family | None:
    return family_of(network.model.loss, has_trials=network.data.trials is not None)


def responses_of(table: Table) -> Responses:
    return Responses(*(getattr(table, name) for name in Responses._fields))


def check_size(network: Network, features: int) -> None:
    """Refuses a linear model with too many weights, for any run or for standard errors."""
    model = network.model
    outputs = model.spec.outputs(len(model.classes or ())) if model.spec else 1
    if outputs * features > MAX_WEIGHTS:
        raise InputError(
            f"the model has over {MAX_WEIGHTS:,} weights; use fewer features or classes"
        )
    if model.standard_errors and (terms := features + model.intercept) > MAX_TERMS:
        raise InputError(
            f"model.standard_errors: the model has {terms:,} terms, over the limit of {MAX_TERMS}, "
            "as their covariance travels and is stored whole; use fewer columns, or do without"
        )


def _preprocessing(network: Network, loss: Outputs | None) -> Preprocessing:
    """The preprocessing of a linear model with this loss, or of a user's own model."""
    model, training = network.model, network.training
    intercept, imputes = model.intercept or loss is None, network.data.missing == "mean"
    chosen: Preprocessing = Centering(intercept, is_allowed=False)
    if network.data.standardize:
        chosen = Standardization(intercept, len(network.agents) + imputes)
    # Moments tell neighbors as much as curvature does, and `rounds` is the paper's as written.
    elif loss and training.share_curvature and training.schedule == "async":
        # Where the curvature has no bound, that at the first weights has to be about right.
        is_wanted = intercept and model.has_counts
        chosen = Centering(intercept, is_allowed=True, is_wanted=is_wanted)
    chosen = MeanImputation(chosen) if imputes else chosen
    return LevelCounting(chosen) if loss and _counts_levels(network) else chosen


def _counts_levels(network: Network) -> bool:
    is_study = network.model.standard_errors or network.data.site_effect
    return is_study and not network.l2 and bool(Coding.of(network).indicators)


class Task:
    """A model without any rows. Columns are sorted by name, so sites may use any order.

    `moments` are the whole network's. Without them, the columns are used as they are.
    """

    layout: WeightLayout
    features: Sequence[str]  # in the order of the result's weights
    saved_basis: Basis | None = None  # for the result, unless `coefficients` has undone it
    imputed_means: Floats | None = None  # for the gaps, in the order of the weights
    pooled_moments: Moments | None = None
    held: Mapping[int, Inestimable] = {}  # the columns whose weights no row can tell

    def __init__(
        self, network: Network, features: Sequence[str], moments: Moments | None = None
    ) -> None:
        self._network, self._names, self.pooled_moments = network, features, moments
        model, keys = network.model, distinct_keys(features)
        self._order: Integers = np.array(sorted(range(len(keys)), key=keys.__getitem__), np.int64)
        self.keys = [keys[column] for column in self._order]
        family = family_in(network)
        loss = family.loss(len(model.classes or ())) if family else None
        self.is_quadratic = getattr(loss, "self_concordance", None) == 0
        self.preprocessing = _preprocessing(network, loss)
        self._basis = Basis.raw(len(keys), intercept=model.intercept or loss is None)
        if moments is not None:
            self._basis = self.preprocessing.fit(moments)
            self.imputed_means = moments.means if network.data.missing == "mean" else None
        self._lay_out(loss)

    def _lay_out(self, loss: Outputs | None) -> None:
        if loss is None:
            self._lay_out_own_model()
        else:
            self._lay_out_linear_model(loss)

    def _lay_out_linear_model(self, loss: Outputs) -> None:
        network, moments = self._network, self.pooled_moments
        check_size(network, len(self.keys))
        self.features, self.layout = self._names, LinearLayout(loss, self._basis, self._order)
        if moments is not None and not network.l2:
            intercept, levels = network.model.has_baseline, _counts_levels(network)
            self.held = held_columns(
                Coding.of(network), self.keys, moments, intercept=intercept, levels=levels
            )

    def _lay_out_own_model(self) -> None:
        from p2pagent.learning.models.own_loss import OwnLayout, load_model

        network, model, self.features = self._network, self._network.model, self.columns
        own = load_model(model.loss, self.features, model.classes, model.options)
        self.layout = OwnLayout(own, network.training.seed)
        if self.pooled_moments and network.data.standardize:
            self.saved_basis = self._basis

    @cached_property
    def objective(self) -> Objective:
        return ZeroObjective(self.layout, is_convex=self._network.model.loss in FAMILIES)

    @property
    def size(self) -> int:
        """The number of weights."""
        return self.layout.size

    def start(self) -> Floats:
        return self.layout.start(None)

    def coefficients(self, vector: Floats) -> tuple[Floats, Floats]:
        """The result's weights and intercept."""
        return self.layout.coefficients(vector)

    @property
    def columns(self) -> list[str]:
        """The features in the order of the weights."""
        return [self._names[column] for column in self._order]

    @property
    def terms(self) -> list[str]:
        """The columns, and then the reference levels, which have no weights of their own."""
        return [*self.columns, *level_columns(Coding.of(self._network), self.keys)]

    @property
    def needs_moments(self) -> bool:
        return self.preprocessing.moves_optimum

    def preprocessed(self, moments: Moments) -> "Task":
        return Task(self._network, self._names, moments)

    def fit(self, sums: LikelihoodSums) -> Fit | None:
        """The fit from the network's sums, with the covariance in the order of `features`."""
        family, basis = family_in(self._network), self.layout.basis
        if family is None or family.likelihood is None or not sums.rows:
            return None
        is_clustered = self._network.data.cluster is not None
        fit = Fit.of(sums, family.likelihood, basis, list(self.held), is_clustered=is_clustered)
        order = np.append(np.argsort(self._order), np.arange(len(self._order), basis.width))
        if fit.covariance is None:
            return fit
        return replace(fit, covariance=fit.covariance[np.ix_(order, order)])


class TensorTask(Task):
    """A model that is known only by its tensors, as the user's own program holds it and the rows.

    Its features are the tensors' descriptions. Their values go to a file of their own.
    """

    needs_moments = False

    def __init__(self, network: Network, tensors: Layout) -> None:
        self.tensors = tensors
        super().__init__(network, tensors.descriptions)

    def _lay_out(self, loss: Outputs | None) -> None:
        self.features, self.layout = self._names, TensorLayout(self.tensors)


class SiteTask(Task, ABC):
    """A task with rows."""

    def __init__(self, network: Network, table: Table, moments: Moments | None) -> None:
        super().__init__(network, table.features, moments)
        self.table = table

    def values_in(self, columns: Sequence[int]) -> Rows:
        """The table's cells in these of the `columns`."""
        return self.table.rows[:, self._order[list(columns)]]

    @property
    def needs_moments(self) -> bool:
        return self.preprocessing.is_needed(self.table.rows, self._movable_targets())

    def moments(self) -> Moments:
        offset = float(self._movable_targets().mean())
        return Moments.of(self.table.rows, offset).in_order(self._order)

    def preprocessed(self, moments: Moments) -> "SiteTask":
        return task_for(self._network, self.table, moments)

    def _complete_rows(self, table: Table) -> Rows:
        """The rows with the network's means in their gaps, or zeros until those are known."""
        means = np.zeros(len(self.keys))
        if self.imputed_means is not None:
            means[self._order] = self.imputed_means
        return with_gaps_filled(table.rows, means)

    def _movable_targets(self) -> Floats:
        """The scores that fit the rows if an intercept can take up their mean, and else zeros."""
        return np.zeros(len(self.table.targets))

    @abstractmethod
    def score(self, vector: Floats, table: Table) -> Metrics: ...


class LinearTask(SiteTask):
    """A site's task for a built-in loss."""

    def __init__(self, network: Network, table: Table, moments: Moments | None) -> None:
        super().__init__(network, table, moments)
        family = family_in(network)
        assert family is not None
        self._family, self._loss = family, family.loss(len(network.model.classes or ()))
        self._design = self._design_of(table)

    def _design_of(self, table: Table) -> DesignMatrix:
        rows, basis = self._complete_rows(table), self._basis
        if self._network.model.is_survival:  # Only differences count, and these keep their digits.
            basis = replace(basis, means=np.ravel(rows.mean(axis=0))[self._order])
        return design_for(rows, self._order, basis)

    @cached_property
    def objective(self) -> LinearObjective:
        network, mean = self._network, self._network.model.reduction == "mean"
        parts = self.layout, self._loss_on(self.table), self._design
        problem = LinearProblem.of(*parts, network.l2, mean=mean, held=list(self.held))
        return linear_objective(problem, len(network.sites))

    def _loss_on(self, table: Table) -> SiteLoss:
        return self._family.on_rows(self._loss, responses_of(table), self._basis.offset)

    def _movable_targets(self) -> Floats:
        table = self.table
        scores = fitting_scores(self._loss, table.targets)
        return (scores if table.offsets is None else scores - table.offsets) * self._basis.intercept

    def score(self, vector: Floats, table: Table) -> Metrics:
        design = self._design if table is self.table else self._design_of(table)
        outputs = self._loss_on(table).scores(design.times(vector.reshape(self._loss.outputs, -1)))
        scores = self._loss.coefficients(outputs.T).T.reshape(len(outputs), -1)
        return self._family.measure(scores, responses_of(table))

    def likelihood(self, vector: Floats) -> LikelihoodSums:
        """This site's part of the sum for standard errors."""
        likelihood, table, objective = self._family.likelihood, self.table, self.objective
        assert likelihood is not None
        scores, responses, rows = objective.scores(vector), responses_of(table), len(table.targets)
        goodness = likelihood.goodness(scores[:, 0], responses)
        sums = LikelihoodSums(
            rows,
            float(goodness.deviance),
            float(goodness.constant),
            triangle_of(objective.hessian_roots(scores), self.size),
            AssumptionSums.of(table.rows, responses, goodness),
            events=0 if table.times is None else int(table.targets.sum()),
        )
        if self._network.model.covariance != "robust":
            return sums
        meat = meat_of(objective.row_gradients(vector), table.clusters, self.size)
        clusters = rows if table.clusters is None else len(np.unique(table.clusters))
        return replace(sums, clusters=clusters, meat=meat)
