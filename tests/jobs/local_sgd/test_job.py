"""Local SGD on the simulator, with a ReLU net in NumPy."""

import functools
import math
import random

import numpy as np
import pytest

from p2pagent import limits
from p2pagent.comm import Channel
from p2pagent.data import Shard, Table
from p2pagent.errors import InputError
from p2pagent.init import graphs
from p2pagent.jobs.local_sgd_agent import LocalSgdAgent
from p2pagent.simulation import Conditions, Crash, Cut, Pause, Simulation, simulate
from tests.jobs.test_hostile_frames import mutated
from tests.networks import Problem, network_of, sent, statuses
from tests.neural import UnseededNet, accuracy, neural
from tests.sgd_trials import run_trial
from tests.simulation.faults import LoggedSimulation, Restart, TrialConditions, TrialSimulation

SIZE = 870  # the net's weights

slow = pytest.mark.slow


def one_model(results, status="agreed"):
    """Its accuracy."""
    assert statuses(results) == {status}
    assert len({(tuple(result.weights), result.digest) for result in results.values()}) == 1
    return accuracy(next(iter(results.values())))


@functools.cache
def usual(skewed=False):
    return neural(skewed=skewed).run()


def alone(problem):
    """The accuracy of the first site without the others."""
    model, training = problem.network.model, problem.network.training
    network = network_of([], model=model.model_dump(), training=training.model_dump())
    return one_model(simulate(network, problem.shards))


@pytest.mark.parametrize("optimizer", ["sgd", "adam"])
@pytest.mark.parametrize(("skewed", "gain"), [(False, 0.01), (True, 0.35)])
def test_sites_end_with_one_model_that_beats_training_alone(optimizer, skewed, gain):
    problem = neural(skewed=skewed, training={"optimizer": optimizer})
    results = problem.run()
    assert one_model(results) > alone(problem) + gain
    assert {(r.exit_code, r.error_bound, r.steps) for r in results.values()} == {(0, None, 600)}
    assert "nothing is proven" in results["a0"].reason


@pytest.mark.parametrize(
    ("optimizer", "rate", "most_lost"), [("sgd", 0.1, 0.03), ("adam", 0.003, 0.13)]
)
def test_one_class_a_site_on_a_path_comes_near_pooled_rows(optimizer, rate, most_lost):
    training = {"optimizer": optimizer, "step_size": rate}
    apart = neural(graphs.path(6), skewed=True, steps=300, training=training)
    pooled = neural([], steps=300, training=training | {"batch_size": 6 * 32})
    assert one_model(apart.run()) > one_model(pooled.run()) - most_lost


def test_a_run_of_50_steps_gains_from_its_neighbors():
    problem = neural(skewed=True, steps=50, training={"step_size": 0.2})
    assert one_model(problem.run()) > alone(problem) + 0.25


def test_a_relay_passes_the_sums_on():
    problem = neural(graphs.star(5), agents={"a0": {"relay": True}}, steps=300)
    results = problem.run(speed_spread=1)
    assert results.pop("a0").status == "agreed"
    assert one_model(results) > one_model(neural(steps=300).run(speed_spread=1)) - 0.01


def test_a_relay_names_a_model_that_is_too_large_for_it(monkeypatch):
    monkeypatch.setattr(limits, "MAX_RELAY_WEIGHTS", SIZE - 1)
    relay = neural(graphs.ring(4), agents={"a0": {"relay": True}}, steps=50).run()["a0"]
    assert relay.status == "failed" and "link the sites directly" in relay.reason


def test_a_mean_over_the_rows_takes_the_same_steps_as_their_sum():
    summed, mean = (neural(steps=100, model={"reduction": each}).run() for each in ("sum", "mean"))
    assert one_model(mean) == pytest.approx(one_model(summed), abs=0.01)


def test_a_sites_share_is_that_of_its_rows():
    """The small site calls each class by the next one's name."""
    problem = neural(graphs.path(2), steps=300)
    table = problem.shards["a1"].train
    few = Table(table.features, table.rows[:120], (table.targets[:120] + 1) % 6)
    assert one_model(Problem(problem.network, problem.shards | {"a1": Shard(few)}).run()) > 0.7


@slow
def test_noisy_gradients_and_standardized_columns_are_allowed():
    results = neural(options={"dropout": 0.2}, data={"standardize": True}).run()
    assert one_model(results) > one_model(usual()) - 0.03


@slow
def test_sites_with_rows_of_one_kind_exchange_less_by_themselves():
    shuffled, skewed = (neural(skewed=each, steps=1000).run() for each in (False, True))
    assert sent(shuffled, "messages") < 0.6 * sent(skewed, "messages")


@slow
def test_an_update_takes_about_one_bit_a_weight():
    short, long = (
        neural(graphs.path(2), options={"hidden": 400}, steps=steps, local_sgd={"interval": 10})
        for steps in (200, 400)
    )
    more = [sent(long.run(), f) - sent(short.run(), f) for f in ("payload_bytes", "messages")]
    assert 8 * more[0] / more[1] / (27 * 400) < 1.6


@pytest.mark.parametrize("setting", [{"interval": 3}, {"level": 0.3}])
@slow
def test_a_given_interval_or_level_counts(setting):
    results = neural(local_sgd=setting).run()
    assert one_model(results) > 0.8
    assert sent(results, "payload_bytes") > 1.3 * sent(usual(), "payload_bytes")


def test_a_pull_is_accepted_with_a_warning_and_changes_nothing():
    problem, events = neural(steps=30, local_sgd={"pull": 1e-3}), []
    note = lambda now, name, event: events.append(event)  # noqa: E731
    results = LoggedSimulation(problem.network, problem.shards, Conditions(), note).run()
    assert one_model(results) == one_model(neural(steps=30).run())
    assert sum(each.warning and "local_sgd.pull has no effect" in each.text for each in events) == 4


@slow
def test_first_weights_travel_only_if_they_differ(monkeypatch):
    monkeypatch.setattr(UnseededNet, "seeds", iter(range(99)))
    alike, unlike = (neural(net=net, steps=1).run() for net in ("ReluNet", "UnseededNet"))
    one_model(unlike)
    more = sent(unlike, "payload_bytes") - sent(alike, "payload_bytes")
    assert 0.9 < more / (3 * 4 * SIZE) < 1.1
    assert one_model(neural(net="UnseededNet").run()) > one_model(usual()) - 0.02


@pytest.mark.parametrize("seed", range(2))
@slow
def test_the_classes_of_sites_that_finish_early_are_not_forgotten(seed):
    early = {"a0": {"steps": 300}, "a1": {"steps": 300}}
    results = neural(skewed=True, agents=early, steps=900).run(seed=seed)
    assert one_model(results) > 0.75
    assert min(result.train.value for result in results.values()) > 0.6


def test_a_site_that_finishes_while_all_still_pull_one_way_is_not_forgotten():
    keys = {"agents": {"a2": {"steps": 30}}, "training": {"optimizer": "adam", "step_size": 0.01}}
    together, outlasted = (
        neural(graphs.path(3), skewed=True, steps=steps, **keys).run(speed_spread=1)["a2"]
        for steps in (30, 200)
    )
    assert outlasted.train.value > together.train.value / 2
    assert "for about as long" in outlasted.reason


def test_a_site_whose_steps_change_nothing_is_named():
    results = neural(skewed=True, steps=60, net="StillNet").run()
    one_model(results, "limit")
    assert "the steps of a0 changed no weight" in results["a1"].reason


@slow
def test_sites_may_take_different_numbers_of_steps():
    results = neural(agents={"a0": {"steps": 1}, "a2": {"steps": 150}}).run()
    assert [result.steps for result in results.values()] == [1, 600, 150, 600]
    all_stop_early = one_model(neural(steps=150).run())
    assert one_model(results) > max(all_stop_early, alone(neural())) + 0.02


def steps_at(time, problem, **conditions):
    """Each site's steps at that time, and the results."""
    simulation = Simulation(
        problem.network, problem.shards, Conditions(speed_spread=1, **conditions)
    )
    steps = {}
    simulation.simulator.clock.at(
        time, lambda: steps.update({name: each.steps for name, each in simulation.agents.items()})
    )
    return steps, simulation.run()


@pytest.mark.parametrize("skewed", [False, True])
@slow
def test_a_slow_site_does_not_hold_the_others_back(skewed):
    problem = neural(skewed=skewed, agents={"a1": {"step_seconds": 0.005}})
    steps, results = steps_at(0.8, problem, delay=1e-4)
    assert steps.pop("a1") <= 160 and set(steps.values()) == {600}
    assert one_model(results) > one_model(usual(skewed)) - 0.03


@pytest.mark.parametrize("frozen", [False, True])
def test_no_step_waits_for_a_site_that_stands_still(frozen):
    steps, results = steps_at(1.5, neural(), outages=(Pause("a2", 0.1, 20, frozen),))
    assert steps.pop("a2") < 100 and set(steps.values()) == {600}
    assert len({result.digest for result in results.values()}) == 1


def test_the_wait_for_the_wire_is_reported_and_can_be_turned_off():
    waiting, rushing = (
        neural(skewed=True, local_sgd={"wait": wait}).run(delay=0.005, speed_spread=1)
        for wait in (True, False)
    )
    assert one_model(waiting) > one_model(rushing) + 0.03
    assert 0.5 < waiting["a0"].waited_seconds / waiting["a0"].seconds < 1
    assert rushing["a0"].waited_seconds == 0 and "local_sgd.wait is off" in rushing["a0"].reason


@pytest.mark.parametrize(
    ("keys", "conditions", "words"),
    [
        ({"local_sgd": {"interval": 200}}, {}, "too few sums"),
        ({"local_sgd": {"wait": False}}, {"delay": 0.2}, "too few sums"),
        ({}, {"outages": (Cut((("a0", "a1"), ("a2", "a3")), 0.1, 20),)}, "did not learn it"),
    ],
)
def test_a_model_that_was_not_learned_together_is_not_agreed(keys, conditions, words):
    results = neural(skewed=True, steps=400, **keys).run(**conditions)
    one_model(results, "limit")
    assert all(words in each.reason and each.exit_code == 3 for each in results.values())


@pytest.mark.parametrize("rate", [4, 10, 100])
def test_a_run_that_diverges_is_not_agreed(rate):
    results = neural(skewed=True, steps=200, training={"step_size": rate}).run()
    assert "agreed" not in statuses(results)
    assert any("diverged" in result.reason for result in results.values())


def test_max_seconds_gives_the_latest_common_model():
    results = neural(skewed=True, steps=10**6, training={"max_seconds": 1.5}).run()
    assert statuses(results) == {"limit"}
    assert min(map(accuracy, results.values())) > 0.8


def test_a_site_that_leaves_just_before_the_time_limit_is_not_forgotten():
    problem = neural(skewed=True, steps=10**6, training={"max_seconds": 0.8})
    results = problem.run(outages=(Crash("a2", 0.5),))
    assert statuses(results) == {"limit"}
    assert min(map(accuracy, results.values())) > 0.75


@pytest.mark.parametrize("name", ["a0", "a2"])
@pytest.mark.parametrize("keeps_checkpoint", [True, False])
@slow
def test_a_killed_site_rejoins(name, keeps_checkpoint):
    results = neural().run(outages=(Crash(name, 0.25, 0.3, keeps_checkpoint),))
    assert one_model(results) > one_model(usual()) - 0.02


@slow
def test_a_killed_site_goes_on_from_the_steps_of_its_checkpoint():
    kept, lost = (
        neural().run(outages=(Crash("a2", 0.45, 0.5, keeps),), speed_spread=1, delay=1e-5)["a2"]
        for keeps in (True, False)
    )
    assert kept.seconds < 0.5 * lost.seconds


def test_a_site_that_restarts_after_its_last_step_is_known_to_have_learned():
    problem = neural(steps=300, agents={"a2": {"steps": 11}})
    one_model(problem.run(outages=(Crash("a2", 0.1, 0.15),), speed_spread=1))


def test_a_site_that_is_cut_off_for_good_says_that_it_ended_alone():
    results = neural(graphs.path(3), steps=100).run(outages=(Crash("a1", 0.05),))
    assert results["a0"].reason.startswith("it ended alone, without a1, a2")


def test_a_lost_site_gives_a_partial_model():
    results = neural().run(outages=(Crash("a1", 0.2),))
    assert one_model(results, "partial") > 0.78
    assert {(r.exit_code, *r.missing) for r in results.values()} == {(3, "a1")}


@pytest.mark.slow
@pytest.mark.parametrize("factor", ["nan", "inf", "1e9", "-1e4"])
def test_a_site_that_breaks_down_fails_alone(factor):
    results = neural(skewed=True, net="BreakingNet", options={"factor": factor}).run()
    broken = results.pop("a0")
    assert (broken.status, broken.exit_code) == ("failed", 1)
    assert one_model(results, "partial") > 0.5


def test_sites_that_are_started_again_after_the_end_keep_their_model():
    problem = neural(steps=100)
    restarts = tuple(Restart(name, 5.0) for name in ("a0", "a1"))
    again = TrialSimulation(problem.network, problem.shards, TrialConditions(restarts=restarts))
    results = again.run()
    assert one_model(results) == one_model(problem.run())


@pytest.mark.parametrize("seeds", [range(6), pytest.param([*range(6, 80), 645], marks=slow)])
def test_whatever_the_network_does_the_sites_hold_one_model(seeds):
    endings = [run_trial(seed) for seed in seeds]
    assert endings.count("agreed") >= len(endings) / 3


def test_no_message_crashes_a_site_or_poisons_it(monkeypatch):
    problem = neural(graphs.path(2), steps=40, options={"hidden": 4}, local_sgd={"interval": 3})
    send, refused = Channel.send, 0
    for seed in range(40):
        draw = random.Random(seed)

        def send_badly(channel, message, draw=draw):
            send(channel, mutated(draw, message) if draw.random() < 0.1 else message)

        monkeypatch.setattr(Channel, "send", send_badly)
        agents = [
            LocalSgdAgent(problem.network, name, shard.train, k)
            for k, (name, shard) in enumerate(problem.shards.items())
        ]
        agents[0].connected("a1", 0), agents[1].connected("a0", 0)
        for tick in range(160):
            agent, other = agents[tick % 2], agents[1 - tick % 2]
            for _, frame in agent.poll(tick / 10).frames:
                other.receive(agent.name, frame, tick / 10)
            assert math.isfinite(np.sum(agent.vector))
        refused += agents[0].progress().links["a1"].bad_frames
    assert refused > 0


OWN = {"loss": "tests.neural:ReluNet"}


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"training": {"optimizer": "sgd", "steps": 5}}, "training.optimizer is for a loss"),
        ({"model": OWN, "training": {"optimizer": "adam"}}, "training.steps: missing"),
        ({"model": OWN, "training": {"steps": 5}}, 'set it to "sgd" or "adam"'),
        ({"model": OWN, "local_sgd": {"interval": 5}}, "needs training.optimizer"),
        ({"model": {"loss": "external"}, "training": {"schedule": "rounds"}}, 'no "rounds"'),
    ],
)
def test_keys_that_do_not_go_together_are_refused(keys, words):
    with pytest.raises(InputError, match=words):
        network_of(graphs.path(3), **keys)
