"""A task: one agent's table as an objective over flat weights, and the way back to its model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from p2pagent.arrays import Floats, Integers, Rows, is_sparse
from p2pagent.config import Network
from p2pagent.config.names import name_key
from p2pagent.data.coding import Coding
from p2pagent.data.gaps import with_gaps_filled
from p2pagent.data.table import Table
from p2pagent.errors import InputError
from p2pagent.limits import MAX_WEIGHTS
from p2pagent.losses.families import Family, Metric, measure
from p2pagent.models.design import design_for, in_order
from p2pagent.models.linear import LinearObjective
from p2pagent.models.moments import Moments
from p2pagent.models.own_loss import OwnModel, OwnObjective, load_model
from p2pagent.models.preprocessing import Centering, MeanImputation, Preprocessing, Standardization
from p2pagent.optim.basis import Basis
from p2pagent.optim.objective import Objective


class ScoringError(Exception):
    """A user's own code raised an exception while it scored rows."""


def task_for(network: Network, table: Table, moments: Moments | None = None) -> "Task":
    """`moments` are the whole network's. Without them, the columns are used as they are."""
    if (family := network.model.family) is None:
        return OwnTask(network, table, moments)
    return LinearTask(network, table, moments, family)


class Task(ABC):
    """What both kinds of model share. Columns are sorted by name, so sites may use any order."""

    objective: Objective
    features: Sequence[str]  # in the order of the result's weights
    saved_basis: Basis | None = None  # for the result, unless `coefficients` has undone it
    imputed_means: Floats | None = None  # for the gaps, in the order of the weights

    def __init__(
        self, network: Network, table: Table, moments: Moments | None, centering: Centering
    ) -> None:
        self._network, self._table = network, table
        keys = table.keys
        self._order: Integers = np.array(sorted(range(len(keys)), key=keys.__getitem__), np.int64)
        self.keys = [keys[column] for column in self._order]
        self.preprocessing: Preprocessing = centering
        imputes = network.data.missing == "mean"
        if network.data.standardize:
            self.preprocessing = Standardization(centering.intercept, len(network.agents) + imputes)
        if imputes:
            self.preprocessing = MeanImputation(self.preprocessing)
            self.imputed_means = None if moments is None else moments.means
        self._basis = Basis.raw(len(keys), intercept=centering.intercept)
        if moments is not None:
            self._basis = self.preprocessing.fit(moments)

    @property
    def size(self) -> int:
        """The number of weights."""
        return self.objective.size

    def start(self) -> Floats:
        return self.objective.start(None)

    @property
    def columns(self) -> list[str]:
        """The features in the order of the weights."""
        return [self._table.features[column] for column in self._order]

    @property
    def needs_moments(self) -> bool:
        return self.preprocessing.is_needed(self._table.rows, self._movable_targets())

    def moments(self) -> Moments:
        offset = float(self._movable_targets().mean())
        return Moments.of(self._table.rows, offset).in_order(self._order)

    def preprocessed(self, moments: Moments) -> "Task":
        return task_for(self._network, self._table, moments)

    def _complete_rows(self, table: Table) -> Rows:
        """With the network's means in their gaps, or with zeros until those are known."""
        means = np.zeros(len(self.keys))
        if self.imputed_means is not None:
            means[self._order] = self.imputed_means
        return with_gaps_filled(table.rows, means)

    def _movable_targets(self) -> Floats:
        """The targets if an intercept can take up their mean, and else zeros."""
        return np.zeros(len(self._table.targets))

    @abstractmethod
    def coefficients(self, vector: Floats) -> tuple[Floats, Floats]:
        """The result's weights and intercept."""

    @abstractmethod
    def score(self, vector: Floats, table: Table) -> tuple[Metric, float]: ...


class LinearTask(Task):
    """A built-in loss. Its result has scikit-learn's `coef_` and `intercept_`, for raw rows."""

    def __init__(
        self, network: Network, table: Table, moments: Moments | None, family: Family
    ) -> None:
        model, training = network.model, network.training
        # Moments tell neighbors as much as curvature does, and `rounds` is the paper's as written.
        may_center = training.share_curvature and training.schedule == "async"
        super().__init__(network, table, moments, Centering(model.intercept, may_center))
        self._family, self._loss = family, family.loss(len(model.classes or ()))
        if self._loss.outputs * len(self.keys) > MAX_WEIGHTS:
            raise InputError(
                f"the model has over {MAX_WEIGHTS:,} weights; use fewer features or classes"
            )
        self.features = table.features
        self._design = design_for(self._complete_rows(table), self._order, self._basis)
        mean = model.reduction == "mean"
        self.objective = LinearObjective(
            self._loss,
            self._design,
            table.targets,
            network.l2,
            self._basis,
            mean=mean,
            unused=self._unused_columns(),
        )

    def _unused_columns(self) -> list[int]:
        """The gap indicators of the categories that have no gap in the whole network."""
        if self.imputed_means is None:
            return []
        keys = set(map(name_key, Coding(self._network.data, None).gap_indicators))
        return [
            at for at, key in enumerate(self.keys) if key in keys and not self.imputed_means[at]
        ]

    def _movable_targets(self) -> Floats:
        return self._table.targets * float(self._loss.is_shift_invariant and self._basis.intercept)

    def coefficients(self, vector: Floats) -> tuple[Floats, Floats]:
        raw, width = self._basis.to_raw(vector), len(self.keys)
        weights, intercepts = raw[:, np.argsort(self._order)], raw[:, width:].sum(axis=1)
        return self._loss.coefficients(weights), self._loss.coefficients(intercepts)

    def score(self, vector: Floats, table: Table) -> tuple[Metric, float]:
        design = self._design
        if table is not self._table:
            design = design_for(self._complete_rows(table), self._order, self._basis)
        outputs = design.times(vector.reshape(self._loss.outputs, -1)) + self._basis.offset
        scores = self._loss.coefficients(outputs.T).T.reshape(len(outputs), -1)
        metric = self._family.metric
        return metric, measure(metric, self._family.link.predict(scores), table.targets)


class OwnTask(Task):
    """A user's own loss. Its result has the flat weights, and the scaling beside them."""

    def __init__(self, network: Network, table: Table, moments: Moments | None) -> None:
        super().__init__(network, table, moments, Centering(intercept=True, is_allowed=False))
        model, seed = network.model, network.training.seed
        self.features, self.saved_basis = (
            self.columns,
            self._basis if moments and network.data.standardize else None,
        )
        self._model = self._load_model()
        rows, mean = self._prepared(table), model.reduction == "mean"
        self.objective = OwnObjective(
            self._model, rows, table.targets, network.l2, seed=seed, mean=mean
        )

    def _load_model(self) -> OwnModel:
        model = self._network.model
        return load_model(model.loss, self.features, model.classes, model.options)

    def _prepared(self, table: Table) -> Floats:
        rows: Any = self._complete_rows(table)
        rows = rows.toarray() if is_sparse(rows) else rows
        return self._basis.transform(in_order(rows, self._order))

    def coefficients(self, vector: Floats) -> tuple[Floats, Floats]:
        return np.asarray(vector, np.float64), np.zeros(())

    def score(self, vector: Floats, table: Table) -> tuple[Metric, float]:
        model, rows, targets = self._model, self._prepared(table), table.targets
        metric: Metric = "rmse" if self._network.model.classes is None else "accuracy"
        try:
            if not hasattr(model, "predict"):
                return "loss", float(model.loss_and_gradient(vector, rows, targets)[0]) / len(rows)
            predicted = np.asarray(model.predict(vector, rows)).reshape(targets.shape)
            return metric, measure(metric, predicted, targets)
        except (Exception, SystemExit) as error:
            raise ScoringError(" ".join(f"{type(error).__name__}: {error}".split())) from error
