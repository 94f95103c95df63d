"""What each release wrote, today's code opens and resumes. The releases come from git."""

import csv
import io
import json
import re
import shutil
import signal
import subprocess
import sys
import tarfile
import tomllib
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import p2pagent
from p2pagent.comm.frames import VERSION
from p2pagent.results.schema import FORMAT_VERSION
from tests.runtime.sites import L2, ROOT, TOLERANCE, Sites, until

pytestmark = pytest.mark.slow

# With the version of its frames, which in these two is also that of its results.
RELEASES = {"65ed086": 1, "84921fc": 2}
STUDY = "--label relapse --ignore visits log_years --site-effect --standard-errors"
PAUSED_SCRIPT = """
import sys, torch, p2pagent.torch
layers = torch.nn.Linear(1, 2, bias=False).requires_grad_(False), torch.nn.Linear(2, 1, bias=False)
model = torch.compile(torch.nn.Sequential(*layers), backend="eager")
with p2pagent.torch.join(model, optimizer := torch.optim.SGD(model.parameters())):
    for _ in range(int(float(sys.argv[1]))):
        optimizer.step()
"""
since_studies = pytest.mark.parametrize("commit", ["84921fc"], indirect=True)


@pytest.fixture(scope="module", params=RELEASES)
def commit(request):
    return request.param


@pytest.fixture(scope="module")
def release(commit, tmp_path_factory):
    """The environment in which `-m p2pagent` is the release, on today's dependencies."""
    folder = tmp_path_factory.mktemp("release")
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    assert archive.returncode == 0, f"this needs a clone with its history: {archive.stderr}"
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    env = {"PYTHONPATH": str(folder)}
    program = [sys.executable, "-c", "import p2pagent; print(p2pagent.__file__)"]
    assert subprocess.check_output(program, cwd=folder.parent, env=env, text=True).startswith(
        str(folder)
    )
    return env


def table_of(name, year):
    """Two features, and the label last."""
    random = np.random.default_rng(int(name[1:]))
    rows = random.standard_normal((40, 2))
    labels = rows @ [1.5, -1] + random.standard_normal(40) > 0
    if year:
        rows[:, 1] = np.round(2010 + 6 * rows[:, 1])
    return np.column_stack([rows, labels])


class Study(Sites):
    """Three sites of a logistic regression, with keys that the release made."""

    def __init__(self, folder, release, standardize, year):
        super().__init__(folder, 3)
        self.table["model"] = {"loss": "logistic", "classes": [0, 1], "l2": L2}
        self.table["data"] = {"standardize": standardize}
        tables = [table_of(name, year) for name in self.names]
        for name, table in zip(self.names, tables, strict=True):
            np.savetxt(folder / f"{name}.csv", table, "%.17g", ",", header="x,y,label", comments="")
        self.rows, self.labels = np.vstack(tables)[:, :2], np.vstack(tables)[:, 2]
        printed = self.output("keygen", *self.names, "--out", ".", env=release)
        for name, agent in tomllib.loads(printed[printed.index("[agents") :])["agents"].items():
            self.agents[name] |= agent

    def output(self, *words, code=0, **options):
        process = self.command(*words, **options)
        assert process.wait() == code, process.output
        return process.output

    def assert_optimal(self):
        scaled = self.table["data"]["standardize"]
        means, scales = self.rows.mean(0), self.rows.std(0) if scaled else np.ones(2)
        fit = LogisticRegression(C=1 / (3 * L2), solver="newton-cholesky", tol=1e-14)
        fit.fit((self.rows - means) / scales, self.labels)
        weights = fit.coef_[0] / scales
        optimum = np.append(weights, fit.intercept_ - weights @ means)
        for result in map(self.result, self.names):
            assert (result.status, result.version) == ("converged", FORMAT_VERSION)
            distance = np.linalg.norm(np.append(result.weights, result.intercept) - optimum)
            assert distance <= TOLERANCE


@pytest.fixture(params=["plain", "standardize", "year", "standardize year"])
def study(request, tmp_path, release):
    standardize, year = "standardize" in request.param, "year" in request.param
    with Study(tmp_path, release, standardize, year) as made:
        yield made


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_its_results_open_and_a_new_run_follows_them(study, commit, release):
    code = study.run(env=release).wait()  # With a raw year, 65ed086 may end as `limit`.
    old = json.loads(study.file("a0", "result.json").read_text())
    assert old["version"] == RELEASES[commit]
    assert (old["status"], code) in {("converged", 0), ("limit", 3)}
    margins = study.rows @ old["weights"] + old["intercept"]

    summary = study.output("summary", "results", "--network", "network.toml", "--json", code=code)
    assert json.loads(summary)["status"] == old["status"]
    study.output("report", "results", "--out", "report.html")
    assert old["status"] in (study.folder / "report.html").read_text()
    study.output("predict", "results", "a0.csv", "--out", "predictions.csv")
    _, *lines = csv.reader((study.folder / "predictions.csv").read_text().splitlines())
    chances = [float(line[-1]) for line in lines]
    np.testing.assert_allclose(chances, 1 / (1 + np.exp(-margins[:40])), atol=1e-4)
    estimator = p2pagent.load_estimator(study.folder / "results")
    assert estimator.coef_[0].tolist() == old["weights"]

    assert study.run().wait() == 0
    study.assert_optimal()


@pytest.mark.parametrize("command", ["run", "agent"])
def test_its_paused_run_resumes(study, release, command):
    study.agents["a2"]["step_seconds"] = 3600.0
    paused = study.run(env=release)
    until(lambda: all(study.file(name, "checkpoint.npz").exists() for name in study.names))
    paused.signal(signal.SIGTERM)
    assert paused.wait() == 3
    assert "stopped" in study.output("summary", "results", code=3)

    del study.agents["a2"]["step_seconds"]
    resumed = [study.run()] if command == "run" else [study.agent(name) for name in study.names]
    assert {process.wait() for process in resumed} == {0}
    assert "".join(process.output for process in resumed).count("resuming from") == 3
    study.assert_optimal()


@pytest.mark.parametrize(("old", "new"), [("a0", "a1"), ("a1", "a0")])
def test_an_old_and_a_new_agent_refuse_each_other_by_version(tmp_path, commit, release, old, new):
    """Each of them dials in one case, and listens in the other."""
    with Sites(tmp_path, 2) as pair:
        pair.use_keys()
        older, newer = pair.agent(old, env=release), pair.agent(new)
        older.expect(f"protocol version ({VERSION} there, {RELEASES[commit]} here)")
        newer.expect(f"protocol version ({RELEASES[commit]} there, {VERSION} here)")
        assert (older.wait(), newer.wait()) == (2, 2)


def test_todays_version_is_later_than_the_releases(commit):
    def version(text):
        return [int(part) for part in tomllib.loads(text)["project"]["version"].split(".")]

    old = subprocess.check_output(["git", "show", f"{commit}:pyproject.toml"], cwd=ROOT, text=True)
    assert version((ROOT / "pyproject.toml").read_text()) > version(old)


@since_studies
def test_a_study_that_its_init_wrote_gives_the_same_coefficients(tmp_path, release):
    with Study(tmp_path, release, standardize=False, year=False) as study:
        tables = sorted(Path(release["PYTHONPATH"]).glob("examples/clinics/*.csv"))
        study.output("init", "study", "--data", *tables, *STUDY.split(), env=release)
        network = tmp_path / "study/network.toml"
        network.write_text(re.sub(r"127\.0\.0\.1:\d+", "127.0.0.1:0", network.read_text()))
        study.output("run", network, env=release)
        old = study.result("north")
        printed = study.output("coefficients", "results", env=release)
        numbers = re.findall(r"\d\.\d{3,}", printed)
        assert numbers and set(numbers) <= set(
            re.findall(r"\d\.\d{3,}", study.output("coefficients", "results"))
        )
        study.output("report", "results")
        (tmp_path / "new.csv").write_text("age,bmi,smoker,stage,site\n58,27.9,no,II,south\n")
        study.output("predict", "results", "new.csv", "--out", "predictions.csv")
        study.output("run", network)
        new = study.result("north")
        assert new.features == old.features and new.inference is not None
        np.testing.assert_allclose(new.weights, old.weights, atol=2 * TOLERANCE)


@since_studies
@pytest.mark.torch
def test_a_paused_pytorch_run_resumes_with_its_frozen_layer(tmp_path, release):
    """The frozen layer is drawn anew at each start, so only the checkpoint has it."""
    safetensors = pytest.importorskip("safetensors.numpy")
    (tmp_path / "train.py").write_text(PAUSED_SCRIPT)
    with Sites(tmp_path, 1) as sites:
        sites.table |= {"model": {"loss": "external"}, "training": {"checkpoint_seconds": 0.1}}
        del sites.agents["a0"]["data"]
        paused = sites.run("--", sys.executable, "train.py", "1e9", env=release)
        until(sites.file("a0", "checkpoint.npz").exists)
        paused.signal(signal.SIGTERM)
        assert paused.wait() == 3
        with np.load(sites.file("a0", "checkpoint.npz")) as stored:
            weights = stored["weights"].tolist()
        assert sites.run("--", sys.executable, "train.py", "0").wait() == 0
        model = safetensors.load_file(sites.file("a0", "model.safetensors"))
        assert [*model["1.weight"][0], *model["0.weight"][:, 0]] == weights


@since_studies
def test_a_users_own_program_resumes_and_its_model_files_are_kept(tmp_path, release):
    with Sites(tmp_path, 2) as sites:
        sites.table |= {"model": {"loss": "external"}, "training": {"checkpoint_seconds": 0.1}}
        for agent in sites.agents.values():
            del agent["data"]
        program = ("--", sys.executable, "-m", "tests.runtime.numpy_program")
        assert sites.run(*program, env=release).wait() == 0
        model = sites.file("a0", "model.safetensors").read_bytes()
        summary = sites.command("summary", "results")
        assert summary.wait() == 0 and "agreed" in summary.output
        assert sites.run(*program).wait() == 0
        assert sites.file("a0", "model.aside-1.safetensors").read_bytes() == model

        shutil.rmtree(tmp_path / "results")
        paused = sites.run(*program, "a0:endless", "a1:endless", env=release)
        until(lambda: all(sites.file(name, "checkpoint.npz").exists() for name in sites.names))
        paused.signal(signal.SIGTERM)
        assert paused.wait() == 3
        resumed = sites.run(*program)
        assert resumed.wait() == 0 and resumed.output.count("resuming from") == 2
        assert (
            len({sites.file(name, "model.safetensors").read_bytes() for name in sites.names}) == 1
        )
