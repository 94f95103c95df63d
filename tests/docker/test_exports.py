"""Exported networks in real containers, left alone and disturbed."""

import re
import shutil
import urllib.request

import numpy as np
import pytest

from p2pagent.monitoring.status import read_statuses
from p2pagent.results import read_results
from tests.deploy.sites import export, optimum, write_network, write_table
from tests.docker.projects import docker, until
from tests.networks import statuses
from tests.runtime import numpy_program
from tests.runtime.sites import Sites, is_optimum
from tests.study import clinics

pytestmark = pytest.mark.docker

NAMES = ("a0", "a1", "a2")


def assert_solved(project, names):
    results = read_results(project.folder / "results")
    assert set(results) == set(names)
    assert statuses(results) == {"converged"}
    for result in results.values():
        assert np.linalg.norm(result.weights - optimum()) <= 1e-6
    return results


def test_rounds_run_with_keys_odd_names_and_an_agent_that_only_dials(tmp_path, project_in):
    names = ("Zürich_Süd", "summary", "1")
    write_table(tmp_path / "site" / "held out.csv", seed=9, rows=7)
    network = write_network(
        tmp_path / "site",
        names,
        keys=True,
        agents={
            "summary": {"data": "${HOME}: $x.csv"},
            "1": {"address": None, "test": "held out.csv"},
        },
        training={"schedule": "rounds"},
    )
    assert export("compose", network, tmp_path / "my $out") == 0
    project = project_in(tmp_path / "my $out", image="plain")
    output = project.compose("up")
    results = assert_solved(project, names)
    assert results["1"].test.rows == 7
    assert all(result.wire.sent.ip_bytes > 0 for result in results.values())
    assert re.search(r"total +converged", output)
    project.compose("run", "--rm", "--no-deps", "summary", "report", "/results", "--out", "/tmp/r")


def test_a_study_goes_on_past_an_analysis_that_fails(tmp_path, project_in):
    formula, tables = "cost ~ age + stage", clinics.clinics()
    analyses = {"overview": {"describe": True}, "bad": {"formula": "cost ~ nothing"}}
    analyses["cost"] = {"formula": formula, "loss": "squared", "standard_errors": True}
    assert (
        export("compose", clinics.write(tmp_path, tables, analyses=analyses), tmp_path / "out") == 0
    )
    project = project_in(tmp_path / "out", image="plain")
    output = project.compose("up")
    assert re.search(r"cost +converged +360", output) and "bad: failed" in output
    results = read_results(project.folder / "results/cost")
    assert len(results) == 4
    clinics.assert_equal(results["hub"], clinics.fit(formula, clinics.pooled(tables)))


@pytest.fixture
def held(tmp_path, project_in):
    """a2 dials a1, which dials a0. All are training, and cannot finish while a0 is held."""

    def start(timeout_seconds, attached=False):
        network = write_network(
            tmp_path / "site",
            keys=True,
            model={"loss": "tests.docker.held_loss:HeldLoss"},
            links={"timeout_seconds": timeout_seconds},
        )
        assert export("compose", network, tmp_path / "out") == 0
        project = project_in(tmp_path / "out", image="own loss")
        (project.folder / "results" / "a0").mkdir(parents=True)
        (project.folder / "results" / "a0" / "hold").touch()
        project.up = project.start("up", *([] if attached else ["--detach"]))
        if not attached:
            project.finish(project.up)
        until(lambda: len(list(project.folder.glob("results/*/checkpoint.npz"))) == len(NAMES))
        until(lambda: link_state(project, "a2", "a1") == link_state(project, "a1", "a2") == "up")
        return project

    return start


def link_state(project, name, neighbor):
    [status] = read_statuses(project.folder / "results" / name)
    return status.links[neighbor].state


def release_and_assert_solved(project):
    (project.folder / "results" / "a0" / "hold").unlink()
    assert [project.wait(name) for name in NAMES] == [0, 0, 0]
    assert_solved(project, NAMES)
    assert project.wait("summary") == 0
    assert re.search(r"total +converged", project.log("summary"))


def kill_and_restart(project, meanwhile=lambda: None):
    docker("kill", project.container("a1"))
    until(lambda: link_state(project, "a2", "a1") != "up")
    meanwhile()
    docker("start", project.container("a1"))
    until(lambda: link_state(project, "a2", "a1") == "up")


def test_a_killed_container_rejoins_also_from_a_new_ip_address(held):
    project = held(timeout_seconds=300)
    kill_and_restart(project)
    assert "resuming from" in project.log("a1")

    def take_its_address():  # Docker hands out the lowest that is free.
        squatter = ["--label", project.label, "--network", project.network, "--entrypoint=sleep"]
        docker("run", "--detach", *squatter, project.image, "600")

    before = project.address("a1")
    kill_and_restart(project, meanwhile=take_its_address)
    assert project.address("a1") != before
    release_and_assert_solved(project)
    assert project.log("a2").count("linked to a1") >= 3


def test_up_outlasts_a_restart_and_prints_the_summary(held):
    project = held(timeout_seconds=300, attached=True)
    project.compose("restart", "a1")
    until(lambda: "resuming from" in project.log("a1"))
    release_and_assert_solved(project)
    assert re.search(r"total +converged", project.finish(project.up))


def test_an_agent_that_cannot_start_ends_the_run_and_the_summary_names_it(tmp_path, project_in):
    assert export("compose", write_network(tmp_path / "site", keys=True), tmp_path / "out") == 0
    project = project_in(tmp_path / "out", image="plain")
    assert re.search(r"total +converged", project.compose("run", "--rm", "summary"))
    table = project.folder / "inputs/agents/a2/data.csv"
    rows = table.read_text()
    table.write_text("x,y,z,label\n1,2,inf,4\n")
    project.compose("up")
    assert [project.wait(name) for name in (*NAMES, "summary")] == [3, 3, 2, 2]
    assert "stopping, because a2 failed at the start" in project.log("a0")
    assert "`docker compose logs a2` says why" in project.log("summary")
    assert "converged" not in project.log("summary")
    table.write_text(rows)
    project.compose("restart")
    assert project.wait("summary") == 0
    assert_solved(project, NAMES)


def test_an_agent_started_by_hand_joins_containers_that_serve_metrics(tmp_path, project_in):
    with Sites(tmp_path, 3) as sites:
        sites.use_keys()
        flags = ("--without", "a2", "--metrics", "9100")
        assert export("compose", sites.write(), tmp_path / "out", *flags) == 0
        project = project_in(tmp_path / "out", image="plain")
        project.compose("up", "--detach")
        until(lambda: "serving http" in project.log("a0"))
        place = project.compose("port", "a0", "9100").strip()
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{place}/metrics") as answer:
            assert b'p2pagent_steps_total{agent="a0"}' in answer.read()
        assert sites.agent("a2").wait() == 0
        assert project.wait("summary") == 0
        assert "converged" in project.log("summary")
        results = {**read_results(project.folder / "results"), "a2": sites.result("a2")}
        assert list(results) == sites.names and statuses(results) == {"converged"}
        assert all(is_optimum(result, sites.names) for result in results.values())


def test_a_container_that_is_cut_off_and_reconnected_is_in_the_result(held):
    project = held(timeout_seconds=30)
    docker("network", "disconnect", project.network, project.container("a1"))
    until(lambda: "up" not in (link_state(project, "a2", "a1"), link_state(project, "a1", "a2")))
    docker("network", "connect", "--alias", "a1", project.network, project.container("a1"))
    until(lambda: link_state(project, "a2", "a1") == "up")
    release_and_assert_solved(project)
    assert project.log("a1").count("started;") == 1
    assert project.log("a2").count("linked to a1") >= 2


def test_a_users_own_program_runs_with_keys_and_a_folder_of_data(tmp_path, project_in):
    agents = {name: {"data": f"{name}/rows.csv"} for name in NAMES}
    model = {"loss": "external"}
    network = write_network(tmp_path / "site", keys=True, agents=agents, model=model)
    network.write_text(network.read_text().replace("/rows.csv", ""))
    script = shutil.copy(numpy_program.__file__, tmp_path / "train.py")
    assert export("compose", network, tmp_path / "out", "--", "python", str(script)) == 0
    project = project_in(tmp_path / "out", image="own program")
    output = project.compose("up")
    assert re.search(r"total +agreed", output) and "a1 has rows.csv" in output
    models = [path.read_bytes() for path in project.folder.glob("results/*/model.safetensors")]
    assert len(models) == 3 and len(set(models)) == 1
