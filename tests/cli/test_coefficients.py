import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from p2pagent import load_estimator
from p2pagent.cli import main
from p2pagent.results.storage import write_result
from tests.api.saved_results import result
from tests.studies import patients, pooled_fit

STUDY = (
    "init s --data all.csv --split-by site --standard-errors --site-effect --weight w --offset o"
)
TERMS = {"site_effect": True, "weight": "w", "offset": "o"}


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, code=0):
        assert main(command.split()) == code
        return "".join(capsys.readouterr())

    return run


def trained(cli, loss, flags=""):
    table = patients(loss)
    table.assign(stage=table.stage.replace("low", "early")).to_csv("all.csv", index=False)
    cli(f"{STUDY} --loss {loss} {flags}")
    cli("simulate s/network.toml --out r")
    return table, pooled_fit(loss, table, **TERMS)


@pytest.mark.parametrize(("loss", "ratio"), [("logistic", "odds"), ("poisson", "rate")])
def test_a_study_ends_with_statsmodels_table(cli, loss, ratio):
    _, fit = trained(cli, loss)
    shown = cli("coefficients r --out c.csv")
    found = pd.read_csv("c.csv", index_col="term").loc[fit.params.index]
    expected = np.column_stack([fit.params, fit.bse, fit.tvalues, fit.pvalues, fit.conf_int()])
    np.testing.assert_allclose(
        found[["estimate", "std_error", "z", "p", "lower", "upper"]], expected, 1e-5
    )
    np.testing.assert_allclose(
        found.filter(like=f"{ratio}_ratio"), np.exp(expected[:, [0, 4, 5]]), 1e-5
    )
    assert f"{ratio} ratio" in shown and f"240 rows, deviance {fit.deviance:.7g}" in shown
    assert "Reference levels: stage=early, site=a0." in shown


def test_predictions_take_the_offset_and_the_site(cli):
    table, fit = trained(cli, "poisson")
    cli("predict r all.csv --out p.csv")
    np.testing.assert_allclose(pd.read_csv("p.csv").prediction, fit.fittedvalues, 1e-6)
    assert "--site NAME" in cli("predict r s/a1.csv", 2)
    assert "a0, a1" in cli("predict r s/a1.csv --site west", 2)
    cli("predict r s/a1.csv --site a1 --out p.csv")
    expected = fit.fittedvalues[table.site == "a1"]
    np.testing.assert_allclose(pd.read_csv("p.csv").prediction, expected, 1e-6)
    with pytest.warns(UserWarning, match="leaves out the offset 'o'"):
        rates = load_estimator("r").predict(pd.read_csv("all.csv").drop(columns=["o", "w"]))
    np.testing.assert_allclose(rates * np.exp(table.o), fit.fittedvalues, 1e-6)


def test_the_summary_pools_what_it_can_and_labels_the_rest(cli):
    table, fit = trained(cli, "logistic")
    log_loss, auc = json.loads(cli("summary r --json"))["scores"]["train"]
    assert log_loss["value"] == pytest.approx(fit.deviance / 2 / table.w.sum())
    said = f"log loss {log_loss['value']:.4g}, AUC {auc['value']:.4g} (mean over 3 sites)."
    assert f"Training rows: {said}" in cli("summary r")


def test_init_suggests_poisson_for_counts_and_infers_as_before(cli):
    patients("poisson").to_csv("counts.csv", index=False)
    said = cli("init a --data counts.csv")
    assert "loss      softmax" in said and "--loss poisson" in said
    assert "--loss poisson" in cli("init b --data counts.csv --standard-errors", 2)
    patients("squared").to_csv("amounts.csv", index=False)
    assert "poisson" not in cli("init c --data amounts.csv")
    assert "poisson loss takes 0 to" in cli("init d --data amounts.csv --loss poisson", 2)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ("--weight o", "cannot be a weight"),
        ("--weight doze", "dose"),
        ("--offset label", "no column of numbers 'label' for the offset"),
        ("--standard-errors --l2 1", "a penalty biases"),
        ("--site-effect", "site effect's name"),
    ],
)
def test_init_refuses_with_the_cause(cli, flags, said):
    patients("logistic").to_csv("all.csv", index=False)
    assert said in cli(f"init s --data all.csv {flags}", 2)
    assert not Path("s").exists()


def test_a_result_of_version_1_is_shown(cli):
    stored = Path(shutil.copy(Path(__file__).parents[1] / "fixtures/result-v1.json", "."))
    cli(f"coefficients {stored} --out c.csv")
    found, expected = (
        pd.read_csv("c.csv", float_precision="round_trip"),
        json.loads(stored.read_text()),
    )
    assert "std_error" not in found
    assert list(found.estimate) == [expected["intercept"], *expected["weights"]]


def test_a_wide_model_shows_its_largest_terms_and_the_csv_has_all(cli):
    weights = np.arange(300.0).reshape(3, 100) * [[1], [-9], [1]]
    fields = {"features": [f"x{k}" for k in range(100)], "weights": weights.tolist()}
    write_result(Path("r"), result(loss="softmax", classes=[*"abc"], intercept=[1, 2, 3], **fields))
    lines = cli("coefficients r --out c.csv").splitlines()
    assert lines[1].split() == ["x99", "b", "-1791"] and "40 largest of 303 terms" in lines[42]
    found = pd.read_csv("c.csv").set_index(["term", "class"]).estimate
    assert (len(found), found["x5", "c"], found["intercept", "b"]) == (303, 205, 2)


def test_names_stay_text(cli):
    write_result(Path("r"), result(features=["=1+1", "a\x1b[2J\nb"]))
    assert "a\\x1b[2J\\nb" in cli("coefficients r --out c.csv")
    assert list(pd.read_csv("c.csv").term) == ["intercept", "'=1+1", "a\x1b[2J\nb"]


@pytest.mark.parametrize("cause", ["collinear", "separation"])
def test_what_the_rows_cannot_tell_has_no_number(cli, cause):
    write_result(Path("r"), result(status="limit", inestimable={"a": cause}))
    assert "not the optimum's coefficients" in cli("coefficients r --out c.csv")
    found = pd.read_csv("c.csv", index_col="term")
    assert (list(found.estimate.dropna().index), found.note["a"]) == ([], cause)


def test_it_overwrites_only_its_own_output_and_refuses_an_own_loss(cli):
    write_result(Path("r"), result())
    Path("rows.csv").write_text("term,label\n1,2\n")
    assert "holds no earlier coefficients" in cli("coefficients r --out rows.csv", 2)
    assert cli("coefficients r --out c.csv") == cli("coefficients r --out c.csv")
    write_result(Path("own"), result(loss="mine:Model"))
    assert "is your own" in cli("coefficients own", 2)


def test_a_column_named_like_the_intercept_is_told_apart(cli):
    write_result(Path("r"), result(features=["intercept", "b"]))
    cli("coefficients r --out c.csv")
    assert list(pd.read_csv("c.csv").term) == ["intercept", "intercept (column)", "b"]


def test_rates_may_be_compared_by_site_alone(cli):
    table = patients("poisson")[["label", "o", "site"]]
    table.to_csv("all.csv", index=False)
    cli(f"{STUDY.replace('--weight w', '')} --loss poisson")
    cli("simulate s/network.toml --out r")
    cli("coefficients r --out c.csv")
    sums = table.assign(o=np.exp(table.o)).groupby("site").sum()
    rates = (sums.label / sums.o).to_numpy()
    np.testing.assert_allclose(pd.read_csv("c.csv").rate_ratio, [rates[0], *rates[1:] / rates[0]])


def test_sites_that_a_prediction_could_not_tell_apart_are_refused(cli):
    patients("logistic").replace({"a0": "St. Mary", "a1": "St Mary"}).to_csv("all.csv", index=False)
    assert "differ in no letter or digit" in cli(STUDY, 2)


@pytest.mark.parametrize(("cause", "row"), [("no rows", 3), ("reference", 2)])
def test_predict_names_the_rows_with_a_level_that_training_lacked(cli, cause, row):
    coding = {"categories": {"c": ["u", "v", "w"]}}
    write_result(
        Path("r"), result(features=["c=v", "c=w"], coding=coding, inestimable={"c=v": cause})
    )
    Path("new.csv").write_text("c\nu\nv\nw\n")
    assert f"scored as the reference level: row {row}\n" in cli("predict r new.csv")
