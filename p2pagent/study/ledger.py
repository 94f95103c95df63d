"""An agent's results in a study, and the census by which all agents find what is left to do."""

import hashlib
import json
from collections import Counter
from collections.abc import Callable, Sequence

from p2pagent.comm.interface import COMPLETE, Event, Outcome
from p2pagent.comm.traffic import Wire
from p2pagent.config.analyses import Analysis
from p2pagent.config.checks import listed
from p2pagent.data.summaries import Shared
from p2pagent.jobs.handshake import keys_of
from p2pagent.results import Result
from p2pagent.results.result_file import BEST_FIRST
from p2pagent.results.schema import UNVALIDATED, SiteTotals, StudyRecord, Validation
from p2pagent.study.storage import Storage

_MOST_ATTEMPTS = 20
_OF_A_RESULT = "data.", "model.", "training.tolerance", "training.seed", "agents.relay", "secure"


class Holdings(Shared):
    """All go by the analyses' names."""

    finished: dict[str, str] = {}  # a hash of each result that all of these agents hold
    without_totals: list[str] = []
    given_up: list[str] = []  # Training has been cut short too often.
    forgotten: list[str] = []  # An agent has restarted, and cannot validate these any more.
    meeting: str = ""  # from the root: an id that no other census has had

    def join(self, other: "Holdings") -> "Holdings":
        return Holdings(
            finished=dict(self.finished.items() & other.finished.items()),
            without_totals=sorted({*self.without_totals, *other.without_totals}),
            given_up=sorted({*self.given_up, *other.given_up}),
            forgotten=sorted({*self.forgotten, *other.forgotten}),
        )


def digest_of(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:16]


class Ledger:
    """`rows` stands for the agent's table, and `wire` gives its traffic so far."""

    def __init__(
        self,
        analyses: Sequence[Analysis],
        name: str,
        rows: object,
        storage: Storage,
        wire: Callable[[], Wire],
    ) -> None:
        self._analyses = {each.name: each for each in analyses}
        self._name, self._storage, self._wire = name, storage, wire
        self._inputs = {each.name: digest_of(rows, _settings(each)) for each in analyses}
        self.results: dict[str, Result] = {}  # as the network has them, stored or not
        self._stored: dict[str, Result] = {}
        self._own: set[str] = set()  # the results of this process
        self.attempts: Counter[str] = Counter()
        self.events: list[Event] = []
        self.current: str | None = None
        self._began_at = 0.0
        self._before: Wire | None = None  # the traffic of the analyses before the current one
        self._counted: Wire | None = None  # of those, and of the current one as last stored

    def begin(self, *, fresh: bool) -> None:
        """Take up the results that are of these rows and settings, and set the others aside."""
        is_simulated = self._wire().source == "simulated"
        for name, inputs in self._inputs.items():
            found = None if fresh else self._storage.results.get(name)
            if (
                found
                and found.study
                and found.study.inputs == inputs
                and found.simulated == is_simulated
            ):
                self.results[name] = self._stored[name] = found
            else:
                self._storage.clear(name)

    @property
    def is_complete(self) -> bool:
        results = [self.results.get(name) for name in self._analyses]
        are_complete = all(each is not None and each.status in COMPLETE for each in results)
        return are_complete and not any(map(self._lacks_validation, self.results))

    def _lacks_validation(self, name: str) -> bool:
        result, model = self.results[name], self._analyses[name].network.model
        is_validated = result.study is not None and result.study.validation is not None
        return model.validation is not None and result.status in COMPLETE and not is_validated

    @property
    def digest(self) -> str:
        """Equal at agents that hold the same results."""
        return digest_of({name: _token(result) for name, result in self.results.items()})

    def census(self) -> Holdings:
        """What was not complete in an earlier process is tried again."""
        held = {n: r for n, r in self.results.items() if n in self._own or r.status in COMPLETE}
        return Holdings(
            finished={name: _token(result) for name, result in held.items()},
            without_totals=[n for n, r in held.items() if r.study and r.study.totals is None],
            given_up=[name for name, count in self.attempts.items() if count >= _MOST_ATTEMPTS],
        )

    def keep_only(self, census: Holdings) -> None:
        for name in self.results.keys() - census.finished.keys():
            del self.results[name], self._stored[name]
            self._storage.clear(name)
        for name in self.results.keys() - self._own:
            self._own.add(name)
            self.report(name, Event("kept", "finished earlier, and kept; --fresh runs it again"))

    def work_on(self, name: str, now: float) -> None:
        if name != self.current:
            self.current, self._began_at, self._before = name, now, self._counted

    def seconds(self, now: float) -> float:
        """Of the current analysis."""
        return now - self._began_at

    @property
    def no_traffic(self) -> Wire:
        wire = self._wire()
        return wire.since(wire)

    def sent_ip_bytes(self) -> int:
        """For the current analysis."""
        return self._wire().since(self._before).sent.ip_bytes

    def report(self, name: str, event: Event) -> None:
        text = f"{name}: {event.text}" if name else event.text
        self.events.append(Event(event.kind, text, event.neighbor, event.warning))

    def record(self, name: str, result: Result, doubts: Sequence[str] = (), **more: object) -> None:
        """An analysis has ended. `more` goes into its `StudyRecord`."""
        network = self._analyses[name].network
        study = StudyRecord(
            analysis=name,
            position=list(self._analyses).index(name),
            inputs=self._inputs[name],
            derive=network.agents[self._name].derive,
            subset=network.data.subset,
            l2=network.l2 if result.features else 0.0,
            doubts=list(doubts),
        )
        self._own.add(name)
        self.update(name, result.model_copy(update={"study": study.model_copy(update=more)}))
        for doubt in doubts:
            self.report(name, Event("doubt", doubt, warning=True))
        stored = self._stored[name]
        text = f"{stored.status}: {stored.reason}"
        self.report(
            name, Event("analysis" if name else "done", text, warning=stored.exit_code != 0)
        )

    def complete(
        self,
        name: str,
        totals: dict[str, SiteTotals],
        validation: Validation | None,
        doubts: Sequence[str],
        gone: Sequence[str],
    ) -> None:
        """With what the sites, but for those that are `gone`, have told after the fit."""
        result = self.results[name]
        assert result.study is not None
        news = [doubt for doubt in doubts if doubt not in result.study.doubts]
        keys = {"totals": totals, "validation": validation, "doubts": result.study.doubts + news}
        result = result.model_copy(update={"study": result.study.model_copy(update=keys)})
        if validation and gone and result.status in COMPLETE:
            result = _unvalidated(result, Outcome("partial", f"{listed(gone)} went too soon", 3))
        self.update(name, result)
        for doubt in news:
            self.report(name, Event("doubt", doubt, warning=True))

    def update(self, name: str, result: Result) -> None:
        if name == self.current:
            self._counted = self._wire()
            result = result.model_copy(update={"wire": self._counted.since(self._before)})
        self.results[name], self._stored[name] = result, self._storage.store(name, result)

    def without_model(self, name: str, outcome: Outcome, run: str | None, now: float) -> Result:
        """The result of a description, or of an analysis that never came to train."""
        analysis, wire = self._analyses[name], self.no_traffic
        network, seconds = analysis.network, self.seconds(now) if name == self.current else 0.0
        return Result(
            agent=self._name,
            status=outcome.status,
            reason=outcome.reason,
            exit_code=outcome.exit_code,
            missing=list(outcome.missing),
            simulated=wire.source == "simulated",
            relay=network.agents[self._name].relay,
            agent_count=len(network.agents),
            run=run,
            digest=outcome.digest,
            loss="" if analysis.description else network.model.loss,
            label="",
            classes=None,
            features=[],
            weights=[],
            intercept=0.0,
            error_bound=None,
            steps=0,
            seconds=seconds,
            training_seconds=0.0,
            wire=wire,
        )

    def close(self, ending: Outcome, now: float) -> None:
        """The analyses that have no result end as the study has."""
        for name in self._analyses:
            if name not in self.results:
                self.record(name, self.without_model(name, ending, None, now), totals={})
            elif self._lacks_validation(name) and ending.status not in COMPLETE:
                self.update(name, _unvalidated(self.results[name], ending))
            elif name == self.current:
                self.update(name, self.results[name])

    def overall(self, ending: Outcome, now: float) -> Result:
        """The result that ended worst, with all of them. After `close`."""
        results = {name: self._stored[name] for name in self._analyses}
        name, worst = max(reversed(results.items()), key=lambda r: BEST_FIRST.index(r[1].status))
        keys: dict[str, object] = {}
        if name:
            others = [n for n, each in results.items() if each.status not in COMPLETE]
            reason = f"{name}: {worst.reason}"
            reason += f" (not complete: {listed(others)})" * (len(others) > 1)
            steps = sum(each.steps for each in results.values())
            keys = {"reason": reason if others else "every analysis is complete", "steps": steps}
            keys |= {"analyses": results, "wire": self._wire(), "seconds": now}
        if ending.exit_code == 2:  # The results that it keeps must not hide that.
            keys |= {"status": ending.status, "reason": ending.reason, "exit_code": 2}
        return worst.model_copy(update=keys)


def _unvalidated(result: Result, ending: Outcome) -> Result:
    reason = f"{UNVALIDATED}: {ending.reason}"
    keys = {"status": ending.status, "exit_code": ending.exit_code, "reason": reason}
    return result.model_copy(update=keys)


def _token(result: Result) -> str:
    return digest_of(result.run, sorted(result.missing) if result.digest else (), result.digest)


def _settings(analysis: Analysis) -> object:
    network = analysis.network
    keys = {key: value for key, value in keys_of(network) if key.startswith(_OF_A_RESULT)}
    return keys, network.graph.names, analysis.description
