"""The repository's docker-compose.yml, from a fresh copy that an ordinary user owns."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from p2pagent.results import read_results
from tests.docker.base_image import ROOT
from tests.docker.projects import Project, docker
from tests.networks import reference, statuses

pytestmark = pytest.mark.docker

AGENTS = [f"a{k}" for k in range(10)]
NOT_IN_A_CLONE = (".git", ".venv", ".mypy_cache", "results")
HOST_USER = os.getuid() or 4321
AS_HOST_USER = {} if os.getuid() else {"user": HOST_USER, "group": HOST_USER, "extra_groups": []}


@pytest.fixture(scope="module")
def demo(base, images, tmp_path_factory):
    clone = tmp_path_factory.mktemp("demo") / "clone"
    shutil.copytree(ROOT, clone, ignore=lambda at, _: NOT_IN_A_CLONE if Path(at) == ROOT else ())
    for path in [clone, *clone.rglob("*")]:
        os.chown(path, HOST_USER, -1)
    project = Project(clone, images("demo"), base)
    try:
        project.first_output = project.compose("up")
        yield project
    finally:
        project.remove()


def assert_solved(demo, output):
    results = read_results(demo.folder / "results")
    assert list(results) == AGENTS
    assert statuses(results) == {"converged"}
    assert reference().distance(results) <= 1e-6
    assert {result.wire.source for result in results.values()} == {"kernel"}
    assert re.search(r"total +converged", output)
    assert "Distance is from the pooled optimum" in output
    assert demo.wait("summary") == 0


def test_ten_containers_reach_the_pooled_optimum_and_the_last_prints_the_summary(demo):
    assert_solved(demo, demo.first_output)


def test_the_summary_can_be_asked_for_by_itself(demo):
    assert re.search(r"total +converged", demo.compose("run", "--rm", "--no-deps", "summary"))


def test_one_image_is_built_and_none_is_pulled(demo):
    # BuildKit repeats a slow step's line, but says "done" once.
    assert len(re.findall(r"naming to .* done|Successfully tagged", demo.first_output)) == 1
    assert not re.search(
        r"(a\d|prepare|summary) Pulling|Pulling (a\d|prep|summ)", demo.first_output
    )


def test_an_agent_is_not_root_and_sees_only_its_own_shard_and_results(demo):
    for name in AGENTS:
        container = demo.inspect(name)
        assert container["Config"]["User"] == "10001:10001"
        assert container["HostConfig"]["Init"]
        assert list(container["NetworkSettings"]["Networks"]) == [demo.network]
        mounted = {
            mount.get("Name") or os.path.relpath(mount["Source"], demo.folder)
            for mount in container["Mounts"]
        }
        own = {f"p2pagent/reference/{name}.csv", f"results/{name}"}
        assert mounted == {"topologies/compose.toml", f"{demo.name}_states", *own}
    assert json.loads(docker("network", "inspect", demo.network))[0]["Internal"]


def test_the_image_holds_no_shard_not_even_in_its_wheel(demo):
    script = (
        "import glob, pathlib, zipfile, p2pagent;"
        "print(*pathlib.Path(p2pagent.__file__).parent.rglob('*'));"
        "print(*zipfile.ZipFile(*glob.glob('/install/*.whl')).namelist())"
    )
    run = ["run", "--rm", "--network=none", "--entrypoint=python", demo.image, "-c", script]
    listing = docker(*run)
    assert listing.count("reference/network.toml") == 2
    assert ".csv" not in listing


def test_a_bare_run_says_that_the_image_has_no_tables(demo):
    command = ["docker", "run", "--rm", "--network=none", demo.image, "run"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2
    assert "an image holds no tables" in done.stderr


def test_a_second_up_trains_afresh_and_the_host_user_can_read_and_delete_it_all(demo):
    output = demo.compose("up")
    assert_solved(demo, output)
    assert "starts afresh" in output
    assert "resuming" not in output
    results = demo.folder / "results"
    assert 0 not in {path.stat().st_uid for path in [results, *results.rglob("*")]}
    chores = "cat results/*/* > /dev/null && cp -r results copy && rm -r results && mv copy results"
    subprocess.run(["sh", "-c", chores], cwd=demo.folder, check=True, **AS_HOST_USER)
