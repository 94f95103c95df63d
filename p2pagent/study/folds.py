"""What an agent keeps in memory of a model, from its training until the end, to validate it.

A *fold* is the same model, trained without one site. That site acts as a relay, and so gets it.
"""

from dataclasses import dataclass, field

from p2pagent.comm.interface import COMPLETE
from p2pagent.config.analyses import Analysis
from p2pagent.data import Shard
from p2pagent.results import Result
from p2pagent.study.agreement import Agreement
from p2pagent.study.scored_rows import ScoredRows
from p2pagent.study.site import SiteModel


@dataclass
class Fitted:
    analysis: Analysis
    agreement: Agreement
    result: Result
    scored: ScoredRows | str | None = None  # this site's rows, or why it has none
    folds: dict[str, str] = field(default_factory=dict)  # the run of each that has ended, by site

    @property
    def sites_to_leave_out(self) -> list[str]:
        """Those without which there is still something to fit."""
        if self.analysis.network.model.validation != "leave-one-site-out":
            return []
        out = {*self.agreement.idle, *self.result.missing}
        sites = sorted({*self.analysis.network.sites} - out)
        return [site for site in sites if {*sites} - {site, *self.agreement.without_events}]

    def score(self, model: Result, shard: Shard, min_count: int | None) -> None:
        network, table = self.agreement.network(self.analysis), shard.test or shard.train
        is_held_out = shard.test is not None
        self.scored = ScoredRows(network, model, table, min_count, is_held_out=is_held_out)

    def end_fold(self, site: SiteModel, fold: Result, min_count: int | None) -> None:
        """At the site that was left out. None of its rows needs to be held out."""
        if not (has_optimum(fold) and {*fold.missing} <= {*self.result.missing}):
            self.scored = f"the fit without it ended as {fold.status} ({fold.reason})"
            return
        network = self.agreement.network(self.analysis)
        whole = network.model_copy(update={"data": network.data.model_copy(update={"holdout": 0})})
        self.score(fold, Shard(site.shard(self.agreement, whole).train), min_count)

    def without(self, site: str) -> Agreement:
        return self.agreement.model_copy(update={"idle": [*self.agreement.idle, site]})


def has_optimum(result: Result) -> bool:
    return result.status in (*COMPLETE, "partial")
