"""A site's task for a user's own loss. It is imported on demand, to spare other agents' memory."""

from typing import Any

import numpy as np

from p2pagent.arrays import Floats, is_sparse
from p2pagent.config import Network
from p2pagent.data.table import Table
from p2pagent.jobs.task import ScoringError, SiteTask, responses_of
from p2pagent.learning.losses import metrics
from p2pagent.learning.losses.metrics import Metrics
from p2pagent.learning.models.design import in_order
from p2pagent.learning.models.moments import Moments
from p2pagent.learning.models.own_loss import OwnLayout, OwnObjective, WeightedLoss


class OwnTask(SiteTask):
    layout: OwnLayout

    def __init__(self, network: Network, table: Table, moments: Moments | None) -> None:
        super().__init__(network, table, moments)
        rows, mean = self._prepared(table), network.model.reduction == "mean"
        self.objective = OwnObjective(
            self.layout, rows, table.targets, network.l2, mean=mean, weights=table.weights
        )

    def _prepared(self, table: Table) -> Floats:
        rows: Any = self._complete_rows(table)
        rows = rows.toarray() if is_sparse(rows) else rows
        return self._basis.transform(in_order(rows, self._order))

    def score(self, vector: Floats, table: Table) -> Metrics:
        model, rows = self.layout.model, self._prepared(table)
        targets, weights = table.targets, table.weights
        measure = metrics.of_numbers if self._network.model.classes is None else metrics.of_classes
        try:
            if not hasattr(model, "predict"):
                total = len(rows) if weights is None else float(weights.sum())
                loss = WeightedLoss(model, rows, targets, weights)
                return Metrics("loss", loss(vector)[0] / total)
            predicted = np.asarray(model.predict(vector, rows)).reshape(targets.shape)
            return measure(predicted, responses_of(table))
        except (Exception, SystemExit) as error:
            raise ScoringError(" ".join(f"{type(error).__name__}: {error}".split())) from error
