"""The summary of a finished run, as a text table or as JSON."""

import json
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from p2pagent.comm.interface import COMPLETE
from p2pagent.config import Network
from p2pagent.config.checks import listed
from p2pagent.data import load_shard
from p2pagent.data.row_terms import why_dropped
from p2pagent.errors import InputError
from p2pagent.learning.curves import NETWORK_VALIDATION
from p2pagent.monitoring.screen import size
from p2pagent.monitoring.text_table import aligned
from p2pagent.reports.pooled import is_affordable, pooled_optimum, tasks_for
from p2pagent.reports.scores import FurtherScore, pooled_score, score_lines, scores_by_rows
from p2pagent.results import Result
from p2pagent.results.schema import SiteTotals

WORST_FIRST = ("failed", "absent", "stopped", "limit", "partial", "agreed", "converged")
_VALIDATED = "auc", "r2"
_SOURCES = {
    "kernel": "from the kernel's counters",
    "estimate": "estimated",
    "simulated": "simulated",
}


@dataclass(frozen=True)
class SummaryRow:
    """One agent, or all that have a result. The counts are of what was sent."""

    name: str
    status: str
    train: float | None
    test: float | None
    distance: float | None
    steps: int
    seconds: float
    messages: int
    payload_bytes: int
    ip_bytes: int
    rows_used: int | None
    rows_dropped: int
    gaps_filled: int

    def cells(self, metric: str) -> dict[str, str]:
        """Its numbers as text, by column title. An unknown one is empty."""
        return {
            metric: _shown(self.train, "#.4g"),
            "held out": _shown(self.test, "#.4g"),
            "distance": _shown(self.distance, ".1e"),
            "steps": f"{self.steps:,}",
            "seconds": f"{self.seconds:.2f}",
            "messages": f"{self.messages:,}",
            "payload": size(self.payload_bytes),
            "IP bytes": size(self.ip_bytes),
        }


@dataclass(frozen=True)
class Summary:
    agents: tuple[SummaryRow, ...]
    total: SummaryRow
    metric: str
    scores: dict[str, list[FurtherScore]]
    byte_source: str
    notes: tuple[str, ...]
    exit_code: int
    covers: tuple[str, ...]  # the agents whose figures `total` holds
    complete: bool  # whether those are all of the network's
    caveats: tuple[str, ...]  # the notes that say what the figures leave out

    def json(self) -> str:
        return json.dumps({"version": 1, "status": self.total.status, **asdict(self)}, indent=1)

    def text(self) -> str:
        rows = [
            {"agent": row.name, "status": row.status, **row.cells(self.metric)}
            for row in (*self.agents, self.total)
        ]
        titles = [title for title in rows[0] if title != "steps" and any(r[title] for r in rows)]
        lines = aligned([titles, *([row[title] or "-" for title in titles] for row in rows)], 2)
        legend = f"Bytes are those sent, {_SOURCES[self.byte_source]}."
        if self.total.distance is not None:
            legend += "\nDistance is from the pooled optimum."
        return "\n".join([*lines, "", *self.notes, *score_lines(self.scores), legend])


def _shown(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form).rstrip(".")


def summarize(
    network: Network | None, results: Mapping[str, Result], seconds: float | None = None
) -> Summary:
    """Sums up a run. With all the network's data at hand, it has distances from the optimum."""
    distances = _distances(network, results) if network else {}
    others = {name for r in results.values() for name in (*r.wire.links, *r.missing)} - {*results}
    # A converged result, or one of a study, shows who took part, wherever their results are.
    elsewhere = not network and any(r.status in COMPLETE or r.study for r in results.values())
    names = list(network.agents) if network else sorted({*results, *(() if elsewhere else others)})
    present = [_unscored_if_failed(results[name]) for name in names if name in results]
    absent = [name for name in names if name not in results]
    own = {result.agent: [result] for result in present}
    rows = tuple(_row(name, own.get(name, []), distances) for name in names)
    relays = network.relays if network else [result.agent for result in present if result.relay]
    of_sites = {row.status for row in rows if row.name not in relays}
    is_whole = len(of_sites) == 1 and of_sites <= {*COMPLETE}
    # The model is the whole optimum, whatever has become of a relay.
    status = of_sites.pop() if is_whole else min((r.status for r in rows), key=WORST_FIRST.index)
    reasons = Counter(f"{result.status}: {result.reason}." for result in present)
    notes = [*reasons, *([f"No result from {listed(absent)}."] if absent else [])]
    count = len(network.agents) if network else agent_count(results)
    complete = count == len(present)
    notes += rows_notes(present, complete=complete)
    if longest := round(max((result.waited_seconds for result in present), default=0.0), 1):
        notes.append(f"A site's steps waited up to {longest:,} s in all for the network's sums.")
    if points := next(filter(None, (r.curves.get(NETWORK_VALIDATION) for r in present)), None):
        notes.append(
            f"Mean of the sites' last validation, or with patience their best: {points[-1][1]:.4g}."
        )
    if relays:
        notes.append(f"Relays, which have no rows to score: {listed(relays)}.")
    totals = site_totals(present)
    caveats = [] if complete or not present else _whose(present, count, elsewhere=elsewhere)
    doubts = dict.fromkeys(doubt for r in present if r.study for doubt in r.study.doubts)
    caveats += [f"check: {doubt}." for doubt in doubts]
    failed = [r.agent for r in present if r.status == "failed" and not r.relay]
    if failed and any(result.train for result in present):
        caveats.append(f"The scores leave out {listed(failed)}, where training failed.")
    caveats += _restarts(present)
    codes = {result.exit_code for result in present} | ({3} if absent else set())
    scored = list(totals.values()) or present
    scores = scores_by_rows(scored, of_all=bool(totals) or (complete and not failed))
    total = _row("total" if complete else "subtotal", present, distances, status, seconds)
    return Summary(
        agents=rows,
        total=replace(total, **_of_rows(scored)),
        metric=next((each.train.metric for each in scored if each.train), "score"),
        scores=_with_validation(scores, present),
        byte_source=present[0].wire.source if present else "estimate",
        notes=(*notes, *caveats),
        exit_code=0 if is_whole else min(codes - {0}, default=0),
        covers=tuple(own),
        complete=complete,
        caveats=tuple(caveats),
    )


def _with_validation(
    scores: dict[str, list[FurtherScore]], results: Sequence[Result]
) -> dict[str, list[FurtherScore]]:
    """Where a validation has the figure of the pooled rows, a mean over sites would mislead."""
    found = next((r.study.validation for r in results if r.study and r.study.validation), None)
    if found is None:
        return scores
    exact = {rows: [s for s in own if s.mean_over_sites is None] for rows, own in scores.items()}
    pooled = found.rows[0].figures.items()
    exact["validation"] = [FurtherScore(n, value, None) for n, value in pooled if n in _VALIDATED]
    return {rows: own for rows, own in exact.items() if own}


def site_totals(results: Sequence[Result]) -> Mapping[str, SiteTotals]:
    """In a study, what each site has told all agents."""
    return next((r.study.totals for r in results if r.study and r.study.totals), {})


def agent_count(results: Mapping[str, Result]) -> int | None:
    """The network's. Results of earlier releases tell it only if all are there."""
    names = {name for r in results.values() for name in (r.agent, *r.wire.links, *r.missing)}
    stated = max((result.agent_count or 0 for result in results.values()), default=0)
    return max(stated, len(names)) if stated or names == {*results} else None


def _unscored_if_failed(result: Result) -> Result:
    is_failed = result.status == "failed"
    return result.model_copy(update={"train": None, "test": None}) if is_failed else result


def _whose(present: Sequence[Result], count: int | None, *, elsewhere: bool) -> list[str]:
    names = listed([result.agent for result in present])
    share = f": {len(present):,} of {count:,} agents" if count else ", not of the whole network"
    is_whole = elsewhere and any(result.status in COMPLETE for result in present)
    took_part = ["All agents took part. The others' results are not in this folder."] * is_whole
    what = "bytes" if site_totals(present) else "subtotal and the scores"
    return [*took_part, f"The {what} are those of {names} alone{share}."]


def _restarts(results: Sequence[Result]) -> Iterator[str]:
    """An agent that restarted without a checkpoint does not know it, but its neighbors count."""
    if resumed := [result.agent for result in results if result.resumed]:
        yield f"After a restart, the bytes of {listed(resumed)} leave out the earlier process."
    links = {
        (r.agent, to): link
        for r in results
        if not (r.simulated or r.study)
        for to, link in r.wire.links.items()
    }
    short = {
        name
        for (name, to), link in links.items()
        if (to, name) in links and links[to, name].received.messages > link.sent.messages
    }
    if names := sorted(short - {*resumed}):
        yield (
            f"Bytes leave out some of what {listed(names)} sent, such as that of an earlier "
            "process before a restart: neighbors received more."
        )


def rows_notes(results: Sequence[Result], *, complete: bool) -> Iterator[str]:
    """How many rows were used and dropped, unless none could be; and how many gaps were filled."""

    totals = site_totals(results)
    sites: Mapping[str, Result | SiteTotals] = totals or {each.agent: each for each in results}

    def by_agent(field: str) -> str:
        shares = [
            f"{getattr(r, field):,} at {name}" for name, r in sites.items() if getattr(r, field)
        ]
        return f" ({listed(shares, most=6)})" if shares and len(sites) > 1 else ""

    coding = next((result.coding for result in results if result.coding), None)
    dropped = sum(each.rows_dropped for each in sites.values())
    where = "" if complete or totals else f" at {listed(sites, most=6)}"
    if dropped or totals or (coding and coding.missing != "refuse"):
        used = sum(each.rows_used or 0 for each in sites.values())
        why = why_dropped(coding) + by_agent("rows_dropped")
        yield f"Rows{where}: {used:,} used, {dropped:,} {why}."
    if untold := [name for name, each in totals.items() if each.rows_used is None]:
        yield f"The counts and scores leave out {listed(untold)}, with too few rows to tell."
    if filled := sum(each.gaps_filled for each in sites.values()):
        yield f"Filled gaps{where}: {filled:,}{by_agent('gaps_filled')}."


def _row(
    name: str,
    results: Sequence[Result],
    distances: Mapping[str, float],
    status: str | None = None,
    seconds: float | None = None,
) -> SummaryRow:
    return SummaryRow(
        name=name,
        status=status or (results[0].status if results else "absent"),
        distance=max((distances[r.agent] for r in results if r.agent in distances), default=None),
        steps=sum(result.steps for result in results),
        seconds=seconds or max((result.seconds for result in results), default=0.0),
        messages=sum(result.wire.sent.messages for result in results),
        payload_bytes=sum(result.wire.sent.payload_bytes for result in results),
        ip_bytes=sum(result.wire.sent.ip_bytes for result in results),
        **_of_rows(results),
    )


def _of_rows(sites: Sequence[Result | SiteTotals]) -> dict[str, Any]:
    return {
        "train": pooled_score([each.train for each in sites if each.train]),
        "test": pooled_score([each.test for each in sites if each.test]),
        "rows_used": sum(each.rows_used or 0 for each in sites) or None,
        "rows_dropped": sum(each.rows_dropped for each in sites),
        "gaps_filled": sum(each.gaps_filled for each in sites),
    }


def _distances(network: Network, results: Mapping[str, Result]) -> dict[str, float]:
    if network.model.spec is None or network.is_study or not results:
        return {}
    rows = sum(result.train.rows for result in results.values() if result.train)
    weight_count = max(np.size(result.weights) for result in results.values())
    if not is_affordable(rows, weight_count, len(network.sites)):
        return {}
    try:
        tasks = tasks_for(network, [load_shard(network, name).train for name in network.sites])
    except InputError:
        return {}
    if any(task.keys != tasks[0].keys for task in tasks):
        return {}
    with np.errstate(all="ignore"):
        optimum = pooled_optimum(network, tasks)
    distances = {}
    for name, result in results.items():
        task = next((task for task in tasks if list(task.features) == result.features), None)
        if optimum is not None and task and name in network.agents and result.status != "failed":
            weights, intercept = task.coefficients(optimum)
            if np.shape(result.weights) == weights.shape:
                gaps = np.append(weights - result.weights, intercept - result.intercept)
                distances[name] = math.hypot(*gaps)
    return distances
