"""The commands and the Python in the README and the docs, run as they are printed."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tomli_w
from sklearn.datasets import load_breast_cancer

from p2pagent import read_result
from p2pagent.results import read_results
from tests.comm.transport.ends import closed_port
from tests.study.clinics import SITES, assert_agrees, assert_equal, fit, pooled
from tests.study.test_survival import phreg
from tests.study.test_validation import assert_validates, figures_of

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

# Blocks that other tests or .ci/run cover, or that need a cluster or minutes of benchmarking.
ELSEWHERE = re.compile(
    r"venv|docker|kubectl|unshare|benchmarks\.|p2pagent (agent|keygen|reproduce)|torch|train\.py"
    r"|Callback"
)


def blocks(page, *languages):
    found = re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    return [(language, text) for language, text in found if language in languages]


def runnable(page):
    found = [] if page.name == "study.md" else blocks(page, "sh", "python")  # It has its own test.
    return [block for block in found if not ELSEWHERE.search(block[1])]


def start(language, text, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return subprocess.Popen(
        ["bash", "-ec", text] if language == "sh" else [sys.executable, "-c", text],
        cwd=folder,
        env=os.environ | {"PATH": path, "PYTHONPATH": str(ROOT)},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def finish(process):
    output = process.communicate(timeout=600)[0]
    assert process.returncode == 0, f"{process.args[-1]}\n{output}"
    return output


@pytest.fixture
def folder(tmp_path):
    """The examples on free ports, with `rounds` cut short, and the tables that the pages name."""
    shutil.copytree(ROOT / "topologies", tmp_path / "topologies")
    shutil.copytree(ROOT / "examples/clinics", tmp_path / "examples/clinics")
    shutil.copytree(ROOT / "p2pagent/reference", tmp_path / "reference")
    for file in (tmp_path / "topologies").glob("*.toml"):
        text = re.sub(r"127\.0\.0\.1:\d+", "127.0.0.1:0", file.read_text())
        text = text.replace('schedule = "rounds"', 'schedule = "rounds"\nmax_iterations = 3')
        file.write_text(text.replace("../p2pagent/reference", "../reference"))
    cancer = load_breast_cancer(as_frame=True)
    patients = cancer.data.iloc[:, :4].assign(
        id=[f"p{row}" for row in cancer.data.index],
        site=[("north", "south", "west")[row % 3] for row in cancer.data.index],
        diagnosis=cancer.target_names[cancer.target],
    )
    patients.to_csv(tmp_path / "patients.csv", index=False)
    patients[:3].to_csv(tmp_path / "new-patients.csv", index=False)
    return tmp_path


INIT = "p2pagent init study --data patients.csv --label diagnosis --ignore id --split-by site"


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(runnable, PAGES)), ids=lambda page: page.name)
def test_a_pages_commands_work_in_order(page, folder):
    if page.name == "predict.md":
        finish(start("sh", f"{INIT} && p2pagent simulate study/network.toml", folder))
    if page.name == "rounds.md":
        (folder / "network.toml").write_text('[agents.a]\naddress = "127.0.0.1:0"\n')
    for language, text in runnable(page):
        finish(start(language, text, folder))
        for made in folder.glob("study/network.toml"):
            made.write_text(re.sub(r"127\.0\.0\.1:\d+", "127.0.0.1:0", made.read_text()))


@pytest.mark.slow
@pytest.mark.parametrize("first_line", ["", "secure_aggregation = true\n"])
def test_the_study_guide_gives_the_pooled_rows_tables(folder, first_line):
    page = ROOT / "docs/guides/study.md"
    (_, setup), (_, study), (_, show) = blocks(page, "sh")
    with closed_port() as port:
        finish(start("sh", setup.replace(":7100", f":{port}"), folder))
        network = folder / "hub/network.toml"
        network.write_text(first_line + network.read_text())
        finish(start("sh", study, folder))
        with network.open("a") as file:
            file.writelines(text for _, text in blocks(page, "toml"))
        finish(start("sh", study, folder))
    shown = finish(start("sh", show, folder)).split()
    for line in blocks(page, "text")[0][1].splitlines():
        assert " ".join(line.split()).strip(".") in " ".join(shown)

    assert not list((folder / "hub").glob("*.csv"))
    assert "table1" in (folder / "hub/results/report.html").read_text()
    results = {each.parent.name: read_result(each) for each in folder.glob("hub/results/*/hub")}
    assert {each.status for each in results.values()} == {"converged"}
    rows = pooled({site: pd.read_csv(folder / site / f"{site}.csv") for site in SITES})
    assert_equal(
        results["relapse"], fit(formula := "relapse ~ age + smoker * stage", rows, "logistic")
    )
    assert_validates(
        figures_of(results["relapse"]), rows, fit(formula, rows, "logistic").predict(rows)
    )
    times = rows.assign(months=np.exp(rows.log_years), died=(rows.relapse == "yes") * 1)
    assert_agrees(results["survival"], *phreg(times, "age + smoker + stage")[1:])
    assert results["visits"].inference.robust and not results["relapse"].study.doubts
    assert ("north" in results["visits"].study.totals) != bool(first_line)
    table = pd.read_csv(folder / "hub/results/table1/hub/description.csv")
    bmi = table[(table.variable == "bmi") & table.site.isna()].dropna(subset="group")
    expected = rows.groupby("relapse").bmi.agg(["count", "mean", "std"])
    assert bmi[["n", "mean", "sd"]].astype(float).values == pytest.approx(expected.values)


@pytest.mark.slow
def test_the_guide_for_several_machines(folder, request):
    ports = ExitStack()
    request.addfinalizer(ports.close)
    page = ROOT / "docs/guides/machines.md"
    (_, keygen), (_, agent) = blocks(page, "sh")
    keys = tomllib.loads(blocks(page, "toml")[0][1]) | {"data": {"label": "diagnosis"}}
    finish(start("sh", INIT, folder))
    for name, settings in keys["agents"].items():
        (folder / name).mkdir()
        shutil.copy(folder / "study" / f"{name}.csv", folder / name)
        printed = finish(start("sh", keygen.replace("north", name), folder / name))
        settings["public_key"] = re.search(r'public_key = "(.*)"', printed)[1]
        if "address" in settings:
            settings["address"] = f"127.0.0.1:{ports.enter_context(closed_port())}"
    for name in keys["agents"]:
        (folder / name / "network.toml").write_text(tomli_w.dumps(keys))
    for process in [start("sh", agent.replace("north", n), folder / n) for n in keys["agents"]]:
        finish(process)
    assert read_results(folder / "west/results")["west"].status == "converged"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
