"""Real processes that are killed, frozen, slow, or short of disk."""

import json
import resource
import signal

import pytest

from tests.runtime.sites import is_optimum, until

pytestmark = pytest.mark.slow


def start_two(sites):
    """a0 and a1, linked and with a checkpoint each."""
    processes = sites.agent("a0"), sites.agent("a1")
    processes[0].expect("linked to a1")
    until(lambda: all(sites.file(name, "checkpoint.npz").exists() for name in ("a0", "a1")))
    return processes


@pytest.mark.parametrize(("victim", "keeps_checkpoint"), [("a0", True), ("a1", False)])
def test_a_killed_agent_rejoins_and_the_network_reaches_the_full_optimum(
    sites, victim, keeps_checkpoint
):
    sites.use_keys()
    running = dict(zip(sites.names, start_two(sites), strict=False))
    running[victim].signal(signal.SIGKILL)
    running[victim].wait()
    if not keeps_checkpoint:
        sites.file(victim, "checkpoint.npz").unlink()
    running[victim] = sites.agent(victim)
    sites.assert_converged(sites.agent("a2"), *running.values())
    assert ("resuming from" in running[victim].output) == keeps_checkpoint


def test_the_whole_network_can_be_stopped_and_resumed(sites):
    for process, number in zip(start_two(sites), (signal.SIGINT, signal.SIGTERM), strict=True):
        process.signal(number)
        assert process.wait() == 3
    assert sites.result("a0").status == sites.result("a1").status == "stopped"
    assert any(sites.result("a0").weights)
    resumed = sites.run()
    sites.assert_converged(resumed)
    assert "a0: resuming from" in resumed.output


def test_a_frozen_neighbor_is_given_up_and_the_rest_reach_their_own_optimum(sites):
    sites.table["links"]["timeout_seconds"] = 1.5
    frozen, a1 = start_two(sites)
    frozen.signal(signal.SIGSTOP)
    a1.expect("gave up on a0")
    for name, process in {"a2": sites.agent("a2"), "a1": a1}.items():
        assert process.wait() == 3
        assert (sites.result(name).status, sites.result(name).missing) == ("partial", ["a0"])
        assert is_optimum(sites.result(name), ["a1", "a2"])
    frozen.signal(signal.SIGCONT)
    assert frozen.wait() == 3
    assert sites.result("a0").missing == ["a1", "a2"]


def test_a_neighbor_that_thaws_in_time_is_in_the_result(sites):
    sites.table["links"]["timeout_seconds"] = 8.0
    a0, a1 = start_two(sites)
    a1.signal(signal.SIGSTOP)
    until(lambda: sites.status("a0")["links"]["a1"]["state"] == "away")
    a1.signal(signal.SIGCONT)
    sites.assert_converged(sites.agent("a2"), a0, a1)


def test_a_step_longer_than_the_timeout_drops_no_link_and_still_shows_a_status(sites):
    sites.table["links"]["timeout_seconds"] = 1.0
    sites.table["model"]["loss"] = "tests.runtime.held_loss:factory"
    a0, a1 = sites.agent("a0"), sites.agent("a1", env={"HOLD": "1"})
    a1.expect("holding")
    a0.expect("linked to a1")
    held_at = sites.status("a1")["seconds"]
    until(lambda: sites.status("a1")["seconds"] > held_at + 4)
    shown = sites.command("status", "results/a1", "--json")
    assert shown.wait() == 0
    assert json.loads(shown.output)["agent"] == "a1"
    assert sites.status("a0")["links"]["a1"]["state"] == "up"
    print(file=a1.popen.stdin, flush=True)
    a2 = sites.agent("a2")
    assert [process.wait() for process in (a0, a1, a2)] == [0, 0, 0]
    assert a0.output.count("linked to a1") == 1


def test_a_full_disk_is_reported_and_destroys_nothing(pair):
    pair.assert_converged(pair.run())
    before = {path: path.read_bytes() for path in pair.folder.glob("results/*/*")}
    full = pair.run(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)))
    assert full.wait() == 1
    assert "any earlier checkpoint is kept" in full.output
    assert "any earlier result is kept" in full.output
    assert {path: path.read_bytes() for path in pair.folder.glob("results/*/*")} == before
