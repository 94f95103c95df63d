"""The sites' scores, joined into figures for the network."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.monitoring.screen import counted
from p2pagent.results import Result, Score
from p2pagent.results.schema import SiteTotals

_NAMES = {"log_loss": "log loss", "auc": "AUC", "r2": "R²"}
_POOLED = {"log_loss"}  # The others depend on how the rows of different sites compare.


@dataclass(frozen=True)
class FurtherScore:
    """A figure beside the main one: that of the pooled rows, or a mean over sites."""

    name: str
    value: float
    mean_over_sites: int | None  # how many have it; None if it is that of the pooled rows

    def __str__(self) -> str:
        count = self.mean_over_sites
        remark = "" if count is None else f" (mean over {counted(count, 'site')})"
        return f"{_NAMES[self.name]} {self.value:.4g}{remark}"


def pooled_score(scores: Sequence[Score]) -> float | None:
    """The main figure, as the pooled rows would give it."""
    if not scores:
        return None
    shares = _shares(scores)
    if scores[0].metric == "rmse":
        return math.hypot(*(np.sqrt(shares) * [score.value for score in scores]))
    return float(shares @ [score.value for score in scores])


def further_scores(scores: Sequence[Score], *, of_all: bool = True) -> list[FurtherScore]:
    """A site counts by its rows. One with a single class has no AUC, and is left out of that.

    Unless the scores are those `of_all` sites, no figure is that of the pooled rows.
    """
    found = []
    for name in _NAMES:
        if known := [score for score in scores if getattr(score, name) is not None]:
            value = float(_shares(known) @ [getattr(score, name) for score in known])
            is_pooled = len(known) == len(scores) and (name in _POOLED or len(scores) == 1)
            found.append(FurtherScore(name, value, None if is_pooled and of_all else len(known)))
    return found


def scores_by_rows(
    results: Sequence[Result | SiteTotals], *, of_all: bool
) -> dict[str, list[FurtherScore]]:
    """The further scores under "train" and "test", where there are any."""
    train, test = [r.train for r in results if r.train], [r.test for r in results if r.test]
    both = {
        "train": further_scores(train, of_all=of_all),
        "test": further_scores(test, of_all=of_all),
    }
    return {rows: found for rows, found in both.items() if found}


def score_lines(scores: Mapping[str, Sequence[FurtherScore]]) -> list[str]:
    titles = {"train": "Training rows", "test": "Held-out rows", "validation": "Validation"}
    return [f"{titles[rows]}: {', '.join(map(str, found))}." for rows, found in scores.items()]


def _shares(scores: Sequence[Score]) -> Floats:
    weights = np.array([score.pairs or score.weight or score.rows for score in scores], float)
    return np.asarray(weights / weights.sum())
