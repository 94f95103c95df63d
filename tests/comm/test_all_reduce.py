import binascii
import importlib
import pkgutil
import random
from collections import Counter
from dataclasses import replace

import pytest

import p2pagent
from p2pagent.comm import Kind, Message, Writer
from p2pagent.comm.all_reduce import Aggregate, Broadcast
from p2pagent.comm.tree import Membership, Tree, UniqueId
from p2pagent.init import graphs
from p2pagent.simulation import Congestion, Crash, Cut, draw_faults
from tests.comm.peers import Alarm, Names, OtherNames, Real, Rounded, Run, Summer
from tests.networks import network_of

SHAPES = [graphs.path(2), graphs.path(6), graphs.ring(7), graphs.star(5), graphs.petersen()]
TIMEOUT, STARTUP = 60, 300


def summing(pairs, job, relays=(), **conditions):
    links = {"timeout_seconds": TIMEOUT, "startup_seconds": STARTUP}
    network = network_of(pairs, agents={name: {"relay": True} for name in relays}, links=links)
    return Run(network, lambda name, number: Summer(network, name, number, job), **conditions)


async def roll_call(peer, comm):
    own = [peer.name] if peer.name in comm.tree.sites else None
    peer.results.append(sorted(await comm.all_reduce(Names(), own)))


def results(run):
    """Those that all agents have."""
    first, *others = (peer.results for peer in run.agents.values())
    assert all(each == first for each in others)
    return first


def messages(run):
    return Counter(
        (sender, name, message.kind)
        for name, peer in run.agents.items()
        for sender, message in peer.heard
    )


def up_and_down(run, times=1):
    links = [(name, peer.comm.tree.parent) for name, peer in run.agents.items()]
    ups = {(child, parent, Kind.SUM): times for child, parent in links if parent}
    return ups | {(parent, child, Kind.RESULT): times for child, parent, _ in ups}


@pytest.mark.parametrize("pairs", [[], *SHAPES])
def test_a_sum_holds_each_agent_once_for_one_message_up_and_one_down(pairs):
    run = summing(pairs, roll_call, horizon=3 * TIMEOUT).run()
    assert results(run) == [sorted(run.agents)]
    assert messages(run) == up_and_down(run)
    assert messages(run).total() == 2 * (len(run.agents) - 1)


@pytest.mark.parametrize("kind", [Real, Rounded])
def test_all_get_the_same_bits_in_whichever_order_the_parts_arrive(kind):
    values = {f"a{k}": random.Random(k).gauss() * 3.0**k for k in range(10)}

    async def job(peer, comm):
        peer.results.append(await comm.all_reduce(kind(), values[peer.name]))

    runs = [summing(graphs.star(10), job, seed=seed, horizon=1).run() for seed in range(6)]
    (total,) = {results(run)[0] for run in runs}
    assert total == pytest.approx(sum(values.values()), abs=1e-3)


def first_trees(network):
    everyone = Membership((1 << len(network.agents)) - 1)
    return {name: Tree(network, name, everyone) for name in network.agents}


def random_graph(seed):
    draw = random.Random(seed)
    count = draw.randint(3, 30)
    chords = {tuple(sorted(draw.sample(range(count), 2))) for _ in range(seed % 4 * count // 4)}
    return sorted(chords | {(draw.randrange(k), k) for k in range(1, count)})


@pytest.mark.parametrize("pairs", [graphs.path(9), graphs.path(80), *map(random_graph, range(12))])
def test_the_tree_is_as_shallow_as_the_graph_allows(pairs):
    network = network_of(pairs)
    trees, graph = first_trees(network), network.graph

    def depth(name):
        return 1 + depth(trees[name].parent) if trees[name].parent else 0

    assert max(map(depth, trees)) == min(max(graph.hops_from(name).values()) for name in trees)
    assert sum(tree.parent is None for tree in trees.values()) == 1
    for name, tree in trees.items():
        assert set(tree.children) == {each for each in trees if trees[each].parent == name}
        assert tree.sites_below == 1 + sum(trees[each].sites_below for each in tree.children)


@pytest.mark.parametrize("pairs", SHAPES)
def test_what_spreads_along_the_tree_reaches_every_other_agent_once(pairs):
    network = network_of(pairs)
    names = network.graph.names
    trees = {name: Tree(network, name, Membership(2 ** len(names) - 1)) for name in names}
    for source in names:
        reached = [source]
        for name in reached:
            reached += trees[name].away_from(source)
            assert len(reached) <= len(names)
        assert sorted(reached) == sorted(names)


def test_a_wait_ends_with_its_condition_or_its_time():
    async def job(peer, comm):
        started = comm.now
        await comm.wait(lambda: True, 5)
        await comm.wait(lambda: False, 0.25)
        peer.results.append(round(comm.now - started, 2))

    assert results(summing(graphs.path(2), job).run()) == [0.25]


def test_a_relay_adds_nothing_and_is_not_the_root():
    run = summing(graphs.path(5), roll_call, relays=["a0", "a2"]).run()
    assert results(run) == [["a1", "a3", "a4"]]
    assert messages(run) == up_and_down(run)
    (root,) = (peer for peer in run.agents.values() if peer.comm.tree.parent is None)
    assert root.name in ("a1", "a3")
    assert root.comm.tree.sites_below == 3


def test_sums_are_under_way_at_once_and_their_classes_may_begin_in_any_order():
    async def job(peer, comm):
        kinds = [Names, OtherNames][:: 1 if peer.name in ("a0", "a3") else -1]
        pending = {
            (kind.__name__, k): comm.all_reduce(kind(), [f"{kind.__name__}{k}"])
            for kind in kinds
            for k in range(3)
        }
        assert not any(each.is_done for each in pending.values())
        peer.results = {key: await each for key, each in reversed(pending.items())}
        assert peer.now < 9  # Six in a row would take 24 delays.

    run = summing(graphs.path(5), job, delay=1).run()
    assert results(run) == {
        (name, k): [f"{name}{k}"] * 5 for name in ("Names", "OtherNames") for k in range(3)
    }
    assert messages(run) == up_and_down(run, times=6)


def test_a_sum_that_waits_holds_up_no_other_coroutine():
    async def never_complete(comm):
        await comm.all_reduce(OtherNames(), ["x"])

    async def job(peer, comm):
        if peer.name != "a0":
            comm.spawn(never_complete(comm))
        await roll_call(peer, comm)

    assert results(summing(graphs.path(3), job).run()) == [["a0", "a1", "a2"]]


@pytest.mark.parametrize(("late", "size"), [("a1", 1), ("a0", 1), (None, 1), ("a1", 33_000)])
def test_an_agent_may_begin_many_sums_before_its_neighbor_does(late, size):
    async def job(peer, comm):
        await peer.until(5 * (peer.name == late))
        pending = [comm.all_reduce(Names(), [f"{k}" + "x" * size]) for k in range(200)]
        peer.results = [await each == [f"{k}" + "x" * size] * 3 for k, each in enumerate(pending)]

    run = summing(graphs.path(3), job, horizon=6).run()
    assert results(run) == [True] * 200
    assert messages(run) == up_and_down(run, times=200)


def test_many_sums_of_one_class_leave_room_for_another_that_the_parent_awaits_first():
    async def job(peer, comm):
        if comm.tree.parent is None:
            await comm.all_reduce(OtherNames(), ["x"])
        pending = [comm.all_reduce(Real(), 1) for _ in range(200)]
        if comm.tree.parent is not None:
            await comm.all_reduce(OtherNames(), ["x"])
        peer.results = [await each for each in pending]

    assert results(summing(graphs.path(3), job, horizon=1).run()) == [3] * 200


@pytest.mark.parametrize("raisers", [[], ["a0"], ["a2"], ["a0", "a1", "a4"]])
def test_a_signal_is_complete_as_soon_as_any_agent_raises_it(raisers):
    async def job(peer, comm):
        peer.results.append(await comm.listen(Alarm(peer, peer.name in raisers)))

    run = summing(graphs.path(5), job).run()
    assert results(run) == ["a2"] * bool(raisers)
    assert messages(run) <= Counter(up_and_down(run, times=bool(raisers)))


@pytest.mark.parametrize("raiser", ["a0", "a1"])
def test_an_agent_may_raise_many_signals_before_its_neighbor_listens(raiser):
    async def job(peer, comm):
        await peer.until(5 * (peer.name != raiser))
        pending = [comm.listen(Alarm(peer, peer.name == raiser)) for _ in range(200)]
        peer.results = [await each for each in pending]

    run = summing(graphs.path(3), job, horizon=6).run()
    assert results(run) == ["a1"] * 200
    assert not run.texts("bad_frame")


def test_a_new_kind_of_sum_is_one_class():
    class Range(Aggregate):
        def combine(self, a, b):
            return min(a[0], b[0]), max(a[1], b[1])

        def write(self, writer, value):
            return writer.signed(value[0]).signed(value[1])

        def read(self, reader):
            return reader.signed(), reader.signed()

        def conclude(self, total):
            return total[1] - total[0]

        def write_result(self, writer, result):
            return writer.natural(result)

        def read_result(self, reader):
            return reader.natural()

    async def job(peer, comm):
        peer.results.append(await comm.all_reduce(Range(), (int(peer.name[1:]) - 2,) * 2))

    assert results(summing(graphs.ring(6), job).run()) == [5]


def code(kind):
    return binascii.crc_hqx(kind.__name__.encode(), 0).to_bytes(2)


def test_the_kinds_of_sum_in_the_package_differ_on_the_wire():
    for module in pkgutil.walk_packages(p2pagent.__path__, "p2pagent."):
        if module.name.split(".")[1] in ("comm", "jobs", "secure", "study"):
            importlib.import_module(module.name)
    kinds = [Broadcast]
    for kind in kinds:
        kinds += [each for each in kind.__subclasses__() if each not in kinds]
    kinds = [kind for kind in kinds if kind.__module__.startswith("p2pagent.")]
    assert len(set(map(code, kinds))) == len(kinds) > 10
    ((_, message),) = summing(graphs.path(2), roll_call).run().agents["a0"].heard
    assert message.body.startswith(code(Names))


def forged(kind, number=0, text="x"):
    value = Names().write(Writer().raw(b"\0" * (kind == Kind.SUM)), [text])
    return Message(kind, bytes(Writer().raw(code(Names)).natural(number).raw(bytes(value))))


@pytest.mark.parametrize(
    ("sender", "receiver", "batches", "complaint"),
    [
        ("a2", "a1", [[forged(Kind.SUM)]], "off the tree"),
        ("a1", "a2", [[forged(Kind.RESULT)]], "off the tree"),
        ("a1", "a2", [[forged(Kind.SUM)]], "a second part"),
        ("a0", "a1", [[forged(Kind.SUM)]], "a second part"),
        ("a2", "a3", [[forged(Kind.RESULT)]], "a result without"),
        ("a1", "a2", [[Message(Kind.SUM, b"x")]], "cut off"),
        ("a1", "a2", [[forged(Kind.SUM, 9, "x" * 2**16)] * 33] * 2, "too many"),
        ("a1", "a2", [[forged(Kind.SUM, 9)] * 2049] * 2, "too many"),
    ],
)
def test_a_message_against_the_rules_ends_its_session_and_spoils_no_sum(
    sender, receiver, batches, complaint
):
    async def job(peer, comm):
        await peer.until(5 * (peer.name == "a4"))
        await roll_call(peer, comm)

    run = summing(graphs.path(5), job, horizon=6)
    for time, batch in zip((1, 4), batches, strict=False):
        run.send(time, sender, receiver, batch)
    assert results(run.run()) == [sorted(run.agents)]
    assert complaint in run.texts("bad_frame")[0]


def test_a_survey_is_voided_once_however_often_a_report_comes():
    network = network_of(graphs.path(2))
    peer = Summer(network, "a0", 7, roll_call)
    peer.links.having = lambda *states: ["a1"] * ("up" in states)
    peer.comm.keeper.work(TIMEOUT)
    report = Message(Kind.REPORT, bytes(Membership(0b11).write(UniqueId(1, 7).write(Writer()))))
    for now in range(100):
        peer.comm.receive("a1", report, TIMEOUT + now)
    assert not peer.links.take_events()
    assert peer.comm.deadline == TIMEOUT + 1


@pytest.mark.parametrize(
    ("outage", "members", "seconds"),
    [
        (Crash("a0", 1), "1234", 2 * TIMEOUT),
        (Crash("a0", 1, 3), "01234", 6),
        (Crash("a3", 0, 2 * TIMEOUT), "01234", 2 * TIMEOUT + 6),
        (Crash("a3", 0), "0124", STARTUP + 1),
        (Cut((("a0", "a1"),), 0), "01234", TIMEOUT + 1),
        (Cut((("a0", "a1"),), 1), "01234", TIMEOUT / 2),
    ],
)
def test_a_sum_waits_for_an_absent_agent_but_not_for_an_absent_link(outage, members, seconds):
    async def job(peer, comm):
        await peer.until(2)
        await roll_call(peer, comm)

    run = summing(graphs.ring(5), job, outages=(outage,), horizon=seconds).run()
    names = [f"a{k}" for k in members]
    assert [run.agents[name].results for name in names] == [[names]] * len(names)


@pytest.mark.parametrize("congestion", [(), (Congestion(("a0", "a1"), 0.5, 4),)])
def test_a_part_for_an_earlier_tree_is_dropped_whether_it_waits_or_travels(congestion):
    async def job(peer, comm):
        await peer.until(1 if peer.name == "a0" else 2)
        peer.results.append(await comm.all_reduce(Names(), [str(comm.keeper.epoch.number)]))

    run = summing(graphs.path(3), job, outages=(Crash("a2", 1.5, 2), *congestion)).run()
    assert results(run) == [[str(run.agents["a1"].comm.keeper.epoch.number)] * 3]
    assert not run.texts("bad_frame")


def run_with_faults(seed):
    draw, known = random.Random(seed), {}
    pairs = draw.choice([*SHAPES[:4], graphs.complete(4), graphs.grid(6)])
    graph = network_of(pairs).graph
    relays = draw.sample(graph.names, seed % 3 == 0)
    conditions = draw_faults(graph, seed, TIMEOUT)
    span = 20 * (conditions.delay + conditions.loss)
    root = next(n for n, tree in first_trees(network_of(pairs)).items() if not tree.parent)
    start, late = span * draw.random(), draw.choice([1, 100, 400]) * draw.random()
    more = (
        Crash(root, start, start + span * draw.random()),
        Crash(draw.choice(graph.names), 0, late),
    )
    outages = conditions.outages + more[: seed % 4] if seed % 4 < 3 else more[1:]
    horizon = max(conditions.heals_at, late) + 3 * TIMEOUT

    async def job(peer, comm):
        peer.results, sites, epoch = [], comm.tree.sites, comm.keeper.epoch
        for k in range(4):
            await comm.listen(Alarm(peer, peer.name == sites[k % len(sites)]))
            own = [f"{peer.name}/{k}/{epoch.number}/{peer.incarnation}"]
            pending = [
                comm.all_reduce(kind(), own if peer.name in sites else None)
                for kind in (Names, OtherNames, Names)
            ]
            for at, each in enumerate(pending):
                total = await each
                terms = sorted(term.rpartition("/")[0] for term in total)
                assert terms == [f"{name}/{k}/{epoch.number}" for name in sites]
                assert peer.name not in sites or own[0] in total
                for term in total:  # Whatever a process adds goes into one result.
                    assert known.setdefault((epoch, at, term), total) == total
                peer.results.append(total)

    conditions = replace(conditions, outages=outages, horizon=horizon)
    run = summing(pairs, job, relays, **vars(conditions)).run()
    assert len(results(run)) == 12
    assert len(results(run)[-1]) == len(graph.names) - len(relays)


@pytest.mark.parametrize("seed", range(30))
def test_faults_cause_no_wrong_total_no_second_result_and_no_hang(seed):
    run_with_faults(seed)


@pytest.mark.slow
def test_many_more_faults():
    for seed in range(30, 190):
        run_with_faults(seed)
