"""A study from the command line and the API: its files, its report, and real processes."""

import json
import shutil
import signal
import tomllib
from contextlib import ExitStack
from html import escape

import numpy as np
import pandas as pd
import pytest

import p2pagent
from p2pagent.cli import main
from tests.comm.transport.ends import closed_port
from tests.runtime.sites import Process
from tests.study.clinics import SITES, assert_equal, clinics, fit, keys_of, pooled, write

TABLES = clinics()
FORMULA = "relapse ~ age + smoker * stage"
ANALYSES = {
    "overview": {"describe": True, "by": "smoker"},
    "relapse": {"formula": FORMULA, "standard_errors": True},
}
FITTED = fit(FORMULA, pooled(TABLES), "logistic")


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def cli(*words, code=0):
        found, printed = main(list(map(str, words))), "".join(capsys.readouterr())
        assert found == code, printed
        return printed

    return cli


def test_each_analysis_has_a_folder_like_any_runs(cli, tmp_path):
    cli("simulate", write(tmp_path, TABLES, analyses=ANALYSES))
    for agent in ("hub", *SITES):
        assert_equal(p2pagent.read_result(f"results/relapse/{agent}"), FITTED)
        table = pd.read_csv(f"results/overview/{agent}/description.csv", keep_default_na=False)
        assert list(table) == [
            "variable",
            "level",
            "group",
            "site",
            "n",
            "missing",
            "mean",
            "sd",
            "q1",
            "median",
            "q3",
        ]
        age = table.query("variable == 'age' and group == '' and site == ''").iloc[0]
        assert float(age["mean"]) == pytest.approx(pooled(TABLES).age.mean())
    assert "smoker=yes:stage=III" in cli("coefficients", "results/relapse", "--out", "c.csv")
    assert (tmp_path / "c.csv").read_text() == (
        tmp_path / "results/relapse/hub/coefficients.csv"
    ).read_text()
    assert "is a description" in cli("coefficients", "results/overview", code=2)
    assert "name one of its analyses" in cli("coefficients", "results", code=2)
    assert json.loads(cli("summary", "results", "--json"))["analyses"].keys() == ANALYSES.keys()


@pytest.mark.parametrize("command", ["simulate", "run"])
def test_an_analysis_that_the_file_no_longer_has_is_set_aside(cli, tmp_path, command):
    cli(command, write(tmp_path, TABLES, analyses=ANALYSES))
    before = (tmp_path / "results/relapse/hub/coefficients.csv").read_text()
    cli(command, write(tmp_path, TABLES, analyses={"overview": ANALYSES["overview"]}))
    assert json.loads(cli("summary", "results", "--json"))["analyses"].keys() == {"overview"}
    assert (tmp_path / "results/relapse/hub/coefficients.aside-1.csv").read_text() == before
    assert_equal(p2pagent.read_result("results/relapse/hub/result.aside-1.json"), FITTED)


def test_a_formula_without_analyses_writes_where_any_model_does(cli, tmp_path):
    model = {"standard_errors": True}
    cli("simulate", write(tmp_path, TABLES, data={"formula": FORMULA}, model=model))
    assert_equal(p2pagent.read_result("results/north/result.json"), FITTED)
    cli("report", "results")
    assert FORMULA in (tmp_path / "results/report.html").read_text()


def test_the_coordinator_alone_has_the_whole_report_and_names_stay_text(cli, tmp_path):
    level, name = "=cmd|<script>", "<b>dose"
    tables = {
        site: table.replace({"stage": {"II": level}}).assign(**{name: table.crp})
        for site, table in TABLES.items()
    }
    analyses = {"bad": {"formula": "cost ~ nothing"}, **ANALYSES}
    assert "bad: failed" in cli("simulate", write(tmp_path, tables, analyses=analyses), code=2)
    for folder in tmp_path.glob("results/*/[nsw]*"):
        shutil.rmtree(folder)
    cli("report", "results")
    page = (tmp_path / "results/report.html").read_text()
    parts = (
        "<h2>overview",
        "has no column",
        "Coefficients",
        "<h2>Doubts",
        "<h2>Bytes and convergence",
    )
    assert sorted(parts, key=page.index) == list(parts)
    assert "Rows: 360 used" in page and "mean over 3 sites" in page
    assert escape(level) in page and escape(name) in page and "<script>" not in page
    assert f"'{level}" in (tmp_path / "results/overview/hub/description.csv").read_text()


def test_check_lists_what_a_site_would_send_and_what_it_would_refuse(cli, tmp_path):
    path = write(tmp_path, TABLES, analyses=ANALYSES)
    for other in ("south", "west"):
        (tmp_path / f"{other}.csv").unlink()
    text = " ".join(cli("check", path, "north").split())
    assert "only the count and gaps of 'patient'" in text and "'stage' ('I', 'II', 'III')" in text
    assert "north is ready" in text and not (tmp_path / "results").exists()
    assert "north would refuse relapse" in cli("check", path, "north", "--min-count", 25, code=2)
    assert "cannot read it" in cli("check", path, "south", code=2)
    assert "is a relay" in cli("check", path, "hub")


def test_check_serves_a_file_without_a_study_too(cli):
    assert "150 used" in cli("check", p2pagent.config.REFERENCE, "a0")


def test_init_makes_a_study_from_public_keys_alone(cli, tmp_path):
    printed = tomllib.loads(cli("keygen", "hub", *SITES).partition("wrote")[0])
    keys = [f"{name}.public" for name in ("hub", *SITES)]
    cli("init", "one", "--keys", *keys, "--relay", "hub=hub.example")
    network = p2pagent.load_network("one/network.toml")
    assert network.sites == SITES and network.analyses == {"overview": {"describe": True}}
    assert all(
        network.agents[n].public_key == a["public_key"] for n, a in printed["agents"].items()
    )
    cli("init", "two", "--keys", *keys[1:], "--formula", FORMULA, "--subset", "age > 50")
    assert p2pagent.load_network("two/network.toml").data.subset == "age > 50"
    assert "must stay on its agent's machine" in cli("init", "x", "--keys", "hub.secret", code=2)
    assert "none is of the agent hub" in cli(
        "init", "x", "--keys", *keys[1:], "--relay", "hub", code=2
    )
    assert "a second key of hub" in cli("init", "x", "--keys", keys[0], keys[0], code=2)


@pytest.mark.parametrize(
    "formula",
    [
        FORMULA + " + site",
        "log(cost) ~ C(grade)",
        "I(visits > 1) ~ age",
        "I(relapse == 'yes') ~ age",
    ],
)
@pytest.mark.parametrize("is_split", [False, True])
def test_init_takes_a_formula_with_tables(cli, tmp_path, formula, is_split):
    write(tmp_path, TABLES), pooled(TABLES).to_csv("all.csv", index=False)
    data = ["all.csv", "--split-by", "site"] if is_split else [f"{site}.csv" for site in SITES]
    cli(
        "init",
        "s",
        "--formula",
        formula,
        "--subset",
        "bmi < 30",
        "--standard-errors",
        "--data",
        *data,
    )
    cli("simulate", "s/network.toml")
    rows, loss = pooled(TABLES).query("bmi < 30"), "squared" if "cost" in formula else "logistic"
    formula = formula.replace("I(visits > 1)", "I(1 * (visits > 1))")
    formula = formula.replace("I(relapse == 'yes')", "relapse")
    assert_equal(p2pagent.read_result("results"), fit(formula, rows, loss))


def test_matrices_take_analyses_but_no_formula(cli, tmp_path):
    agents = {site: {"data": f"{site}.npz"} for site in SITES}
    for site, table in TABLES.items():
        np.savez(f"{site}.npz", X=table[["age", "crp"]].values, y=table.cost.values)
    analyses = {"plain": {"loss": "squared"}, "named": {"formula": "y ~ x0"}}
    printed = cli("simulate", write(tmp_path, TABLES, agents=agents, analyses=analyses), code=2)
    assert "has no named columns" in printed
    assert p2pagent.read_result("results/plain").status == "converged"


@pytest.mark.parametrize("suffix", ["parquet", "xlsx", "dta"])
def test_other_formats_give_the_same_model(cli, tmp_path, suffix):
    for site, table in TABLES.items():
        table, path = table.astype({"stage": "category"}), f"{site}.{suffix}"
        save = {"parquet": table.to_parquet, "xlsx": table.to_excel, "dta": table.to_stata}[suffix]
        save(path)
    agents = {"north": {"data": f"north.{suffix}"}}
    cli("simulate", write(tmp_path, TABLES, agents=agents, analyses=ANALYSES))
    assert_equal(p2pagent.read_result("results/relapse"), FITTED)


def test_the_api_runs_a_study_on_data_frames_as_processes_and_keeps_it(tmp_path):
    keys = keys_of(analyses=ANALYSES)
    first, second = (p2pagent.run(keys, TABLES, out=tmp_path)["hub"] for _ in range(2))
    assert_equal(first.analyses["relapse"], FITTED)
    assert second.analyses["relapse"] == p2pagent.read_result(tmp_path / "relapse/hub")
    assert second.analyses["relapse"].run == first.analyses["relapse"].run
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(ANALYSES)


def test_run_agent_takes_rows_and_labels():
    table = TABLES["north"]
    keys = {"agents": {"north": {}}, "analyses": {"relapse": ANALYSES["relapse"]}}
    result = p2pagent.run_agent(keys, "north", (table.drop(columns="relapse"), table.relapse))
    assert_equal(result.analyses["relapse"], fit(FORMULA, table, "logistic"))


@pytest.mark.slow
def test_agents_started_by_hand_outlast_a_kill(tmp_path):
    slow = {"west": {"step_seconds": 0.2}}
    with ExitStack() as stack:
        path = write(tmp_path, TABLES, agents=slow, analyses=ANALYSES)
        path.write_text(path.read_text().replace(':0"', f':{stack.enter_context(closed_port())}"'))

        def start(name):
            stack.callback((process := Process("agent", path, name, cwd=tmp_path)).end)
            return process

        agents = {name: start(name) for name in ("hub", *SITES)}
        agents["west"].expect("relapse: training on")
        agents["west"].signal(signal.SIGKILL)
        agents["west"].wait()
        agents["west"] = start("west")
        assert [each.wait() for each in agents.values()] == [0] * 4
    assert "overview: finished earlier, and kept" in agents["west"].output
    assert_equal(p2pagent.read_result(tmp_path / "results/relapse"), FITTED)
