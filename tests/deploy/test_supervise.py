"""The entry points of Compose's containers, as plain processes that share a folder of states."""

import os
import signal
import sys

import pytest

from p2pagent.deploy import agent_states as states
from p2pagent.deploy import wait
from tests.runtime.sites import Sites, until

pytestmark = pytest.mark.slow

WAITS = "print('waits', flush=True); input()"


class Services(Sites):
    def __init__(self, folder):
        super().__init__(folder, 2)
        self.states = folder / "states"
        self.states.mkdir()
        states.reset(self.states, self.names)

    def supervised(self, name, *arguments):
        words = (self.states / name, self.folder / "results" / name, sys.executable, *arguments)
        return self.command(*words, module="p2pagent.deploy.supervise")

    def supervised_agent(self, name):
        return self.supervised(name, "-m", "p2pagent", "agent", self.write(), name)

    def summary(self):
        words = (self.states, sys.executable, "-m", "p2pagent", "summary", "results")
        return self.command(*words, module="p2pagent.deploy.wait", env={"HOME": str(self.folder)})


@pytest.fixture
def services(tmp_path):
    with Services(tmp_path) as made:
        yield made


def test_a_stopped_agent_saves_its_result_and_the_summary_waits_for_its_return(services):
    first = services.supervised_agent("a0")
    first.expect("started;")
    first.signal(signal.SIGTERM)
    assert (first.wait(), services.result("a0").status) == (3, "stopped")
    assert states.read_states(services.states) == {"a0": states.STOPPED, "a1": ""}
    agents = [services.supervised_agent("a0")]
    agents[0].expect("started;")
    summary = services.summary()
    summary.expect("Waiting for the agents")
    services.assert_converged(*agents, services.supervised_agent("a1"))
    assert summary.wait() == 0 and "converged" in summary.output


@pytest.mark.parametrize(("program", "code"), [("pass", 0), ("exit(1)", 1), ("exit(2)", 2)])
def test_a_program_that_ends_without_joining_has_failed(services, program, code):
    assert services.supervised("a0", "-c", program).wait() == code
    assert states.read_states(services.states)["a0"] == states.FAILED


def test_an_agent_that_dies_after_linking_has_not_failed_at_the_start(services):
    services.agents["a1"]["step_seconds"] = 3600.0
    first, _ = map(services.supervised_agent, services.names)
    until(lambda: services.status("a0")["links"].get("a1", {}).get("state") == "up")
    [agent] = first.children()
    os.kill(agent, signal.SIGKILL)
    assert first.wait() == 137
    assert states.read_states(services.states)["a0"] == states.ENDED


def test_preparing_again_forgets_an_ending_but_not_a_running_agent(services):
    (services.states / "a1").write_text(states.FAILED)
    (services.states / "gone").write_text(states.FAILED)
    services.supervised("a0", "-c", WAITS).expect("waits")
    states.reset(services.states, services.names)
    assert states.read_states(services.states) == {"a0": states.RUNNING, "a1": ""}


def test_a_summary_that_restarts_ahead_of_the_agents_reports_the_new_run(services):
    for name in services.names:
        (services.states / name).write_text(states.FAILED)
    assert services.summary().wait() == 2
    summary = services.summary()
    summary.expect("Waiting for the agents")
    services.assert_converged(*map(services.supervised_agent, services.names))
    assert summary.wait() == 0 and "converged" in summary.output


def test_no_earlier_result_is_shown_if_no_agent_has_run(services, monkeypatch, capsys):
    monkeypatch.setenv("HOME", str(services.folder))
    monkeypatch.setattr(states, "RESTART_SECONDS", 0)
    assert wait.main(services.states, ["no-such-program"]) == 3
    assert "this run has no result" in capsys.readouterr().err
