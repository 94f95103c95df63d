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


@dataclass
class Fitted:
    analysis: Analysis
    agreement: Agreement
    result: Result
    scored: ScoredRows | str | None = None  # this site's rows, or why it has none
    folds: dict[str, str] = field(default_factory=dict)  # the run of each that has ended, by site

    @property
    def sites_to_leave_out(self) -> list[str]:
        network, out = self.analysis.network, {*self.agreement.idle, *self.result.missing}
        sites = sorted(site for site in network.sites if site not in out)
        return sites if network.model.validation == "leave-one-site-out" and sites[1:] else []

    def score(self, model: Result, shard: Shard, min_count: int | None) -> None:
        network, table = self.agreement.network(self.analysis), shard.test or shard.train
        is_held_out = shard.test is not None
        self.scored = ScoredRows(network, model, table, min_count, is_held_out=is_held_out)

    def without(self, site: str) -> Agreement:
        return self.agreement.model_copy(update={"idle": [*self.agreement.idle, site]})

    def fault_of(self, fold: Result) -> str | None:
        """Why a fold is not the model of all other sites."""
        if has_optimum(fold) and {*fold.missing} <= {*self.result.missing}:
            return None
        return f"the fit without it ended as {fold.status} ({fold.reason})"


def has_optimum(result: Result) -> bool:
    return result.status in (*COMPLETE, "partial")
