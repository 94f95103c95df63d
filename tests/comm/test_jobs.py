from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial

import numpy as np
import pytest

from p2pagent.comm import Channel, Kind, Message, SettingsDigest, Writer, frames
from p2pagent.comm.job_agreement import JobAgreement, JobSpec
from p2pagent.comm.sequence import JobSequence
from p2pagent.comm.transport.loop import drive
from p2pagent.comm.transport.transport import Transport
from p2pagent.config import Address
from p2pagent.errors import TrainingError
from p2pagent.init import graphs
from p2pagent.jobs.average import AveragingAgent
from p2pagent.jobs.kinds import agent_class
from p2pagent.simulation import Crash, Pause
from tests.comm.peers import Names, Run, Summer
from tests.networks import awkward, network_of

ALONE, PAIR, PATH = (network_of(graphs.path(count)) for count in (1, 2, 3))
TOLERANCE = 1e-4


def calling(word):
    async def job(peer, comm):
        peer.results.append(await comm.all_reduce(Names(), [word]))
        peer.leave()

    return job


def summer(word, settings=None, network=PATH):
    return lambda name, number: Summer(network, name, number, calling(word), settings)


class Jobs(JobSequence):
    """Each is made when the one before has finished. `jobs` holds those that have begun."""

    def __init__(self, makers):
        self.jobs, self._makers = [makers[0]()], makers[1:]
        super().__init__(self.jobs[0])

    def _following(self, now, output):
        if not (self.job.finished and self._makers):
            return None
        self.jobs.append(self._makers.pop(0)())
        return self.jobs[-1], self.position + 1

    @property
    def finished(self):
        return not self._makers and self.job.finished

    def stop(self):
        self._makers = []
        self.job.stop()


def in_sequence(*makers):
    return lambda name, number: Jobs([partial(make, name, number) for make in makers])


def channel(peer, neighbor):
    return peer._neighborhood._links[neighbor].channel


def sent(run, type_):
    return [frame for *_, frame in run.frames if frame[0] % 16 == type_]


def statuses(run):
    return {tuple(job.outcome.status for job in each.jobs) for each in run.agents.values()}


def test_a_link_opens_between_different_jobs_but_carries_no_message_of_either():
    def make(name, number):
        return summer("x", {"size": 1 + (name == "a1"), "color": "red"}, PAIR)(name, number)

    run = Run(PAIR, make).run()
    for name, other in (("a0", "a1"), ("a1", "a0")):
        peer = run.agents[name]
        assert channel(peer, other).is_open
        assert not peer.heard
        assert peer.outcome.exit_code == 2
        assert peer.outcome.reason.startswith(f"{other} and {name} differ in size; only")
        assert "only a1 has size = 2" in peer.outcome.reason


def test_an_agent_with_another_job_is_left_out_and_gets_no_part_of_a_sum():
    def make(name, number):
        return summer(name, {"size": name == "a2"})(name, number)

    run = Run(PATH, make, horizon=4000).run()
    assert [run.agents[name].results for name in PATH.agents] == [[["a0", "a1"]]] * 2 + [[]]
    tag = channel(run.agents["a2"], "a1")._tag
    packets = [
        frames.decode_frame(frame, tag)
        for *ends, frame in run.frames
        if "a2" in ends and frame[0] % 16 == frames.Type.DATA
    ]
    assert {message.kind for packet in packets for message in packet.messages} == {Kind.JOB}


@pytest.mark.parametrize(
    ("other", "difference"),
    [
        (network_of([(0, 1), (0, 2)]), "edges"),
        (network_of(graphs.path(3), agents={"a2": {"relay": True}}), "agents.relay"),
    ],
)
def test_no_link_opens_between_different_graphs(other, difference):
    def make(name, number):
        return summer("x", network=other if name == "a0" else PATH)(name, number)

    run = Run(PATH, make, horizon=5).run()
    assert not channel(run.agents["a1"], "a0").is_open
    assert f"a0 and a1 differ in {difference};" in "".join(run.texts("mismatch"))


def test_no_link_opens_between_different_versions(monkeypatch):
    old, peer = summer("x", network=PAIR)("a1", 1), summer("x", network=PAIR)("a0", 2)
    old.connected("a0", 0)
    with monkeypatch.context() as patch:
        patch.setattr(frames, "VERSION", 2)
        ((_, hello),) = old.poll(0).frames
    peer.connected("a1", 0)
    peer.receive("a1", hello, 0)
    peer.poll(0)
    assert not channel(peer, "a1").is_open
    assert "differ in protocol version (2 there, 3 here)" in peer.outcome.reason


class Ends:
    """The two ends of a link, whose frames pass when a test says so."""

    def __init__(self, ours, theirs):
        self.ours, self.theirs = (JobAgreement(Channel(SettingsDigest({}), k)) for k in (1, 2))
        for end, job in ((self.ours, ours), (self.theirs, theirs)):
            end.begin(job)
            end.catch_up()
            end.channel.connect()

    def kinds_received(self, *, by):
        sender = self.ours if by is self.theirs else self.theirs
        deliveries = map(by.receive, sender.channel.flush(0))
        return [message.kind for each in deliveries for message in each.messages]

    def settle(self):
        return [kind for by in [self.theirs, self.ours] * 3 for kind in self.kinds_received(by=by)]


JOB = JobSpec(SettingsDigest({"size": 1}), lambda: b"columns")


@pytest.mark.parametrize("other", [JOB._replace(position=1), JobSpec(SettingsDigest({"size": 2}))])
def test_a_message_that_is_on_its_way_does_not_reach_the_next_job(other):
    ends = Ends(JOB, JOB)
    ends.settle()
    ends.theirs.channel.send(Message(Kind.SUM, b""))
    assert ends.settle() == [Kind.SUM]
    ends.theirs.channel.send(Message(Kind.SUM, b""))
    ends.ours.begin(other)
    assert ends.ours.catch_up() is False
    assert ends.settle() == []
    assert not ends.ours.holds
    assert not ends.theirs.holds


def test_a_hello_that_names_the_job_before_is_corrected():
    ends = Ends(JOB, JOB._replace(position=1))
    ends.kinds_received(by=ends.theirs)
    ends.ours.begin(JOB._replace(position=1))
    ends.settle()
    assert ends.ours.holds
    assert ends.theirs.holds


@pytest.mark.parametrize(("position", "received"), [(0, [Kind.OUTLINE]), (1, [])])
def test_a_relay_takes_only_the_outline_of_its_present_job(position, received):
    ends = Ends(JobSpec(), JOB)
    ends.kinds_received(by=ends.theirs)
    ends.ours.begin(JobSpec(position=position))
    assert ends.settle() == received


def test_a_job_without_an_outline_sends_none():
    assert Ends(JobSpec(), JobSpec(JOB.settings)).settle() == []


def test_damaged_settings_of_a_later_job_end_the_session_and_not_the_job():
    ends = Ends(JOB, JOB)
    ends.settle()
    ends.theirs.channel.send(
        Message(Kind.JOB, bytes(Writer().natural(1).blob(b"").raw(b"damaged")))
    )
    ends.settle()
    ends.ours.begin(JOB._replace(position=1))
    assert ends.ours.catch_up() is False
    assert not ends.ours.channel.is_open


class Study:
    """Average, fit a logistic model, and fit a linear one to other columns."""

    def __init__(self, pairs, relays=()):
        agents, training = {name: {"relay": True} for name in relays}, {"tolerance": TOLERANCE}
        self.problems = [
            awkward(0, pairs, loss=loss, width=width, agents=agents, training=training)
            for loss, width in (("logistic", 3), ("squared", 4))
        ]
        self.network = self.problems[0].network
        self.make = in_sequence(
            self.average, *(partial(self.train, each) for each in self.problems)
        )

    def average(self, name, number):
        return AveragingAgent(self.network, name, np.array([float(name[1:]), 1]), number)

    def train(self, problem, name, number):
        kind = agent_class(problem.network, name)
        return kind(problem.network, name, problem.shards[name].train, number)

    def check(self, agents):
        optima = [problem.optimum() for problem in self.problems]
        for sequence in agents.values():
            assert [job.outcome.status for job in sequence.jobs] == ["converged"] * 3
            average, *fits = sequence.jobs
            assert average.vector == pytest.approx([(len(agents) - 1) / 2, 1], abs=0.01)
            for fit, optimum in zip(fits, optima, strict=True):
                assert (
                    np.linalg.norm(np.append(*fit.task.coefficients(fit.vector)) - optimum)
                    <= TOLERANCE
                )

    def run(self, **conditions):
        run = Run(self.network, self.make, horizon=2000, **conditions).run()
        self.check(run.agents)
        for name, sequence in run.agents.items():
            for neighbor in self.network.graph.neighbors[name]:
                assert channel(sequence.jobs[-1], neighbor)._nonce.counter == 1, "a second session"
        return run


@pytest.mark.parametrize("relays", [[], ["a1"], ["a1", "a2"]])
def test_three_jobs_run_on_the_sessions_of_the_first(relays):
    study = Study(graphs.ring(4), relays)
    run = study.run()
    assert len(sent(run, frames.Type.HELLO)) == len(
        sent(Run(study.network, study.average).run(), frames.Type.HELLO)
    )
    assert run.seconds < 5


@pytest.mark.parametrize("start", [0.005, 0.02, 0.05, 0.1])
def test_the_others_wait_for_a_slow_agent(start):
    Study(graphs.path(3)).run(outages=(Pause("a2", start, 20),), speed_spread=10)


def run_with_faults(seed):
    study = Study([graphs.path, graphs.ring, graphs.star][seed % 3](4), ["a0"] * (seed % 2))
    study.run(seed=seed, loss=0.15, duplicates=0.1, delay=10 ** -(1 + seed % 3), speed_spread=5)


@pytest.mark.parametrize("seed", range(4))
def test_a_sequence_outlasts_loss_and_delay(seed):
    run_with_faults(seed)


@pytest.mark.slow
def test_many_more_sequences():
    for seed in range(4, 24):
        run_with_faults(seed)


@pytest.mark.parametrize("seed", range(10))
def test_jobs_with_equal_settings_never_mix(seed):
    make = in_sequence(*map(summer, "abcd"))
    run = Run(PATH, make, seed=seed, loss=0.2, duplicates=0.3, horizon=500).run()
    for sequence in run.agents.values():
        assert [job.results for job in sequence.jobs] == [[[word] * 3] for word in "abcd"]


def test_a_job_follows_one_that_has_failed():
    def failing(name, number):
        peer = study.train(study.problems[0], name, number)
        if name == "a0":
            work = peer._work
            peer._work = lambda: work() if peer.steps < 3 else fail()
        return peer

    def fail():
        raise TrainingError("it broke")

    study = Study(graphs.path(3))
    run = Run(study.network, in_sequence(failing, partial(study.train, study.problems[1]))).run()
    assert statuses(run) == {("failed", "converged")}
    assert run.seconds < 5


def test_a_job_follows_one_whose_settings_differed():
    def first(name, number):
        return summer("x", {"name": name}, PAIR)(name, number)

    run = Run(PAIR, in_sequence(first, summer("y", network=PAIR))).run()
    assert statuses(run) == {("failed", "converged")}


def test_an_agent_that_restarts_catches_up_with_its_neighbors():
    async def later(peer, comm):
        await peer.until(2)
        await calling("y")(peer, comm)

    make = in_sequence(summer("x"), lambda name, number: Summer(PATH, name, number, later))
    run = Run(PATH, make, outages=(Crash("a2", 1, 3),), horizon=5000).run()
    assert [each.jobs[-1].results for each in run.agents.values()] == [[["y"] * 3]] * 3


@pytest.mark.parametrize(("ours", "theirs"), [(0, 0), (0, 1), (1, 0)])
def test_an_end_knows_when_its_neighbor_is_at_a_later_job(ours, theirs):
    ends = Ends(JOB._replace(position=ours), JOB._replace(position=theirs))
    ends.settle()
    assert (ends.ours.holds, ends.ours.is_overtaken) == (ours == theirs, ours < theirs)


def test_progress_is_on_the_clock_of_the_driver():
    async def slow(peer, comm):
        await peer.until(10)
        await calling("x")(peer, comm)

    make = in_sequence(lambda name, number: Summer(PATH, name, number, slow), summer("y"))
    links = Run(PATH, make).run().agents["a0"].progress().links
    assert links["a1"].heard_at == pytest.approx(10, abs=0.1)


def test_a_sequence_runs_on_real_sockets_though_a_later_job_has_longer_frames():
    def large(name, number):
        peer = summer("x" * 2**21)(name, number)
        peer.frame_limit = 2**23
        return peer

    def run(name):
        def observe(now, output):
            if now > 10:
                transports[name].request_stop()

        transports[name].start(addresses)
        drive(agents[name], transports[name], observe)
        transports[name].close()

    make = in_sequence(summer("x"), large, summer("y"))
    agents = {name: make(name, number) for number, name in enumerate(PATH.agents)}
    with ExitStack() as stack:
        transports = {
            name: stack.enter_context(Transport(PATH, name, each.frame_limit))
            for name, each in agents.items()
        }
        addresses = {name: Address("127.0.0.1", each.port) for name, each in transports.items()}
        list(stack.enter_context(ThreadPoolExecutor(3)).map(run, agents))
    assert [each.jobs[-1].results for each in agents.values()] == [[["y"] * 3]] * 3
