"""A study's course: its order, what a restart keeps, and faults."""

import pytest

from p2pagent.config import parse_network
from p2pagent.simulation import Conditions, Crash
from p2pagent.simulation.study import StudySimulation
from p2pagent.study.agent import StudyAgent
from tests.study.clinics import (
    SITES,
    assert_agrees,
    assert_equal,
    clinics,
    fit,
    followed_up,
    keys_of,
    pooled,
    simulated,
)
from tests.study.test_errors import sandwich
from tests.study.test_survival import phreg
from tests.study.test_validation import assert_validates, figures_of, left_out
from tests.study_trials import run_trial

TABLES = clinics()
ANALYSES = {
    "overview": {"describe": ["age"]},
    "first": {"formula": "cost ~ age", "loss": "squared", "standard_errors": True},
    "second": {"formula": "cost ~ crp", "loss": "squared", "standard_errors": True},
}


class Watched(StudySimulation):
    """`texts` has the log of all agents."""

    def __init__(self, tables=TABLES, analyses=ANALYSES, earlier=None, sections=None, **conditions):
        network = parse_network(keys_of(analyses=analyses, **sections or {}))
        super().__init__(network, tables, Conditions(**{"horizon": 5000, **conditions}))
        self.texts, self._is_a_restart = [], earlier is not None
        self._storages = earlier._storages if earlier else {}
        self.results = self.run()

    def start(self, name, incarnation, *, resume):
        return super().start(name, incarnation, resume=resume or self._is_a_restart)

    def polled(self, name, now, output):
        self.texts += [(self.simulator.clock.now, name, event.text) for event in output.events]

    def when(self, text):
        return max(time for time, _, said in self.texts if said.startswith(text))

    def runs(self, agent="hub"):
        return {name: each.run for name, each in self.results[agent].analyses.items()}


def test_the_analyses_run_in_order_on_one_connection_with_no_wait():
    study = Watched()
    ends = [study.when(f"{name}: converged") for name in ANALYSES]
    assert ends == sorted(ends) and study.simulator.clock.now < 2
    assert sum(text.startswith("linked") for *_, text in study.texts) == 2 * len(SITES)
    whole = study.results["north"]
    assert (whole.status, whole.exit_code, list(whole.analyses)) == ("converged", 0, [*ANALYSES])
    parts = sum(each.wire.sent.ip_bytes for each in whole.analyses.values())
    assert parts == whole.wire.sent.ip_bytes


@pytest.mark.parametrize("agent", ["hub", "south"])
@pytest.mark.parametrize("after", ["first: converged", "second: training"])
def test_a_restart_keeps_what_has_finished(agent, after):
    undisturbed = Watched()
    start = undisturbed.when(after) + 0.004
    study = Watched(outages=(Crash(agent, start, start + 5),))
    assert study.runs()["first"] == undisturbed.runs()["first"]
    assert study.simulator.clock.now < 10
    for whole in study.results.values():
        assert_equal(whole.analyses["second"], fit("cost ~ crp", pooled(TABLES)))
        assert len(whole.analyses["first"].study.totals) == len(SITES)


def test_a_second_start_runs_only_what_is_new_or_changed():
    first = Watched()
    changed = ANALYSES | {"second": ANALYSES["first"], "third": {"describe": ["bmi"]}}
    second = Watched(analyses=changed, earlier=first, seed=1)
    kept = [name for name, run in second.runs().items() if first.runs().get(name) == run]
    assert kept == ["overview", "first"]
    assert second.results["hub"].analyses["second"].features == ["age"]


def test_other_rows_at_one_site_make_all_agents_run_everything_again():
    first, tables = Watched(), TABLES | {"west": TABLES["west"][:100]}
    second = Watched(tables, earlier=first, seed=1)
    assert not set(first.runs().values()) & set(second.runs().values())
    assert_equal(second.results["north"].analyses["first"], fit("cost ~ age", pooled(tables)))


def test_a_site_that_is_lost_is_waited_for_once_and_named_in_each_later_result():
    study = Watched(outages=(Crash("west", Watched().when("second: training") - 0.02),))
    second = study.results["hub"].analyses["second"]
    assert (second.status, second.missing) == ("partial", ["west"])
    assert list(second.study.totals) == ["north", "south"]
    assert study.simulator.clock.now < 65


def test_a_site_that_never_starts_is_left_out_of_a_description():
    study = Watched(outages=(Crash("west", 0),), sections={"links": {"startup_seconds": 100}})
    overview = study.results["hub"].analyses["overview"]
    assert (overview.status, overview.missing) == ("partial", ["west"])
    assert overview.study.description[0].n == 240


def test_the_time_limit_is_that_of_the_whole_study():
    limit = Watched().when("first: converged") + 0.02
    results = simulated(TABLES, analyses=ANALYSES, training={"max_seconds": limit})
    for whole in results.values():
        assert [each.status for each in whole.analyses.values()] == ["converged"] * 2 + ["limit"]
        assert (whole.status, whole.exit_code) == ("limit", 3)


def test_a_stop_leaves_a_result_for_every_analysis():
    study = Watched(horizon=Watched().when("first: training") + 0.002)
    statuses = [each.status for each in study.results["north"].analyses.values()]
    assert statuses == ["converged", "stopped", "stopped"]


def test_a_site_with_another_formula_is_told_what_differs():
    class Differing(Watched):
        def start(self, name, incarnation, *, resume):
            other = ANALYSES | {"second": ANALYSES["first"]} if name == "west" else ANALYSES
            self._network = parse_network(keys_of(analyses=other, links={"startup_seconds": 9}))
            return super().start(name, incarnation, resume=resume)

    west = Differing().results["west"]
    assert west.exit_code == 2 and "differ in analyses.second.formula" in west.reason


def test_a_training_that_is_always_cut_short_fails_and_the_rest_go_on(monkeypatch):
    following = StudyAgent._following

    def impatient(agent, now, output):
        if agent.name == "west" and agent.analysis == "first" and agent.position % 2:
            agent._agenda.training = None
            return agent._meeting(), agent.position + 1
        return following(agent, now, output)

    monkeypatch.setattr(StudyAgent, "_following", impatient)
    analyses = Watched().results["hub"].analyses
    assert "cut short again and again" in analyses["first"].reason
    assert analyses["second"].status == "converged"


SURVIVAL = "Surv(months, died) ~ age + stage"
PUBLISHED = {
    "overview": ANALYSES["overview"],
    "survival": {"formula": SURVIVAL, "standard_errors": True},
    "visits": {"formula": "visits ~ age", "loss": "poisson", "cluster": "family"},
    "relapse": {"formula": "relapse ~ age", "l2": 0, "validation": "leave-one-site-out"},
}


def test_without_a_lost_site_the_published_models_are_those_of_the_others():
    tables = followed_up()
    lost_at = Watched(tables, PUBLISHED).when("overview: converged") + 0.001
    study = Watched(tables, PUBLISHED, outages=(Crash("west", lost_at),))
    analyses, rows = study.results["hub"].analyses, pooled(tables).query("site != 'west'")
    assert_agrees(analyses["survival"], *phreg(rows, "age + stage")[1:], status="partial")
    fitted = fit("visits ~ age", rows, "poisson", sandwich(rows, is_clustered=True))
    assert_agrees(analyses["visits"], fitted.params, fitted.bse, status="partial")
    chances = left_out("relapse ~ age", rows, "logistic")
    assert_validates(figures_of(analyses["relapse"]), rows, chances)
    assert study.simulator.clock.now < 65


def test_a_site_that_goes_after_the_fit_is_named():
    tables, analyses = followed_up(), {"relapse": PUBLISHED["relapse"]}
    gone_at = Watched(tables, analyses).when("relapse: fitting without west") + 0.02
    result = Watched(tables, analyses, outages=(Crash("west", gone_at),)).results["hub"]
    assert (result.status, result.exit_code) == ("partial", 3)
    assert "not validated at all sites: west" in result.reason


def test_a_model_that_is_stopped_before_its_validation_is_not_complete():
    tables, analyses = followed_up(), {"relapse": PUBLISHED["relapse"]}
    halted_at = Watched(tables, analyses).when("relapse: fitting without south")
    stopped = Watched(tables, analyses, horizon=halted_at)
    result = stopped.results["north"]
    assert (result.status, result.exit_code) == ("stopped", 3)
    assert "fitted, but not validated" in result.reason
    again = Watched(tables, analyses, earlier=stopped, seed=1).results["north"]
    assert (again.status, again.study.validation.rows[0].rows) == ("converged", 360)


@pytest.mark.parametrize("seed", range(2))
def test_a_study_outlasts_faults(seed):
    run_trial(seed)


@pytest.mark.slow
@pytest.mark.parametrize("first", [2, 47])
def test_many_more_studies(first):
    for seed in range(first, first + 45):
        run_trial(seed)
