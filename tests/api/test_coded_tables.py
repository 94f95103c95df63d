"""A table with categories and gaps gives scikit-learn's model on the rows as pandas codes them."""

import csv
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import Pipeline

import p2pagent
from p2pagent.cli import main
from p2pagent.data import shard_from_arrays
from p2pagent.simulation import Crash
from tests.networks import Problem, network_of, statuses

LEVELS = {"ward": ["east", "north", "west"], "stage": [1, 2, 3]}
SITES = {"a0": slice(0, 60), "a1": slice(60, 75), "a2": slice(75, 160)}


def patients():
    """The second site lacks two levels. No site has a gap in `stage`."""
    random, count = np.random.default_rng(0), 160
    frame = pd.DataFrame(
        {
            "ward": random.choice(LEVELS["ward"], count),
            "bmi": random.normal(27, 4, count) + np.arange(count) / 40,
            "stage": random.choice(LEVELS["stage"], count),
            "age": random.normal(60, 9, count),
        }
    )
    frame.loc[60:74, "ward"] = "east"
    scores = (frame.bmi - 29) / 4 + (frame.ward == "west") - (frame.stage == 3)
    labels = pd.Series(np.where(scores + random.logistic(size=count) > 0, "ill", "well"))
    for column in ("ward", "bmi", "age"):
        frame.loc[random.random(count) < 0.1, column] = None
    return frame, labels.where(random.random(count) > 0.05)


def coded(frame, means=None):
    frame = frame.copy()
    for name, levels in LEVELS.items():
        frame[name] = pd.Categorical(frame[name], levels)
    rows = pd.get_dummies(frame, prefix_sep="=", drop_first=True, dtype=float)
    if means is None:
        return rows
    return rows.fillna(means).assign(**{"ward=(missing)": frame.ward.isna() * 1.0})


def network_for(missing, model=None, **data):
    model = {"loss": "logistic", "classes": ["ill", "well"], **(model or {})}
    data = {"categories": LEVELS, "missing": missing, **data}
    return network_of([(0, 1), (1, 2)], model=model, data=data)


def train(network, frame, labels, **options):
    data = {name: (frame[at], labels[at]) for name, at in SITES.items()}
    return p2pagent.simulate(network, data, **options)


def assert_fits(result, rows, labels, C=1.0, standardize=False):
    scales = rows.std(ddof=0) if standardize else 1
    fit = LogisticRegression(C=C, solver="newton-cholesky", tol=1e-12).fit(rows / scales, labels)
    expected = pd.Series(fit.coef_[0], rows.columns) / scales
    ours = pd.Series(result.weights, result.features)
    gaps = ours - expected.reindex(ours.index, fill_value=0)
    assert set(expected.index) <= set(ours.index)
    assert np.hypot(np.linalg.norm(gaps), result.intercept - fit.intercept_[0]) < 1e-6


def test_dropping_gives_the_fit_on_the_complete_rows_and_counts_the_others():
    frame, labels = patients()
    results = train(network_for("drop"), frame, labels)
    kept = frame.notna().all(axis=1) & labels.notna()
    assert statuses(results) == {"converged"}
    assert_fits(results["a1"], coded(frame[kept]), labels[kept])
    for name, at in SITES.items():
        counts = results[name].rows_used, results[name].rows_dropped
        assert counts == (kept[at].sum(), (~kept[at]).sum())


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("l2", [1 / 3, 0.0])
def test_imputing_gives_the_fit_with_the_pooled_means(standardize, l2):
    frame, labels = patients()
    frame.loc[60:74, "bmi"] = None
    results = train(network_for("mean", {"l2": l2}, standardize=standardize), frame, labels)
    frame, labels = frame[labels.notna()], labels.dropna()
    means = frame[["bmi", "age"]].mean()
    assert statuses(results) == {"converged"}
    assert results["a1"].imputed_means == pytest.approx(means.to_dict(), rel=1e-14)
    assert_fits(results["a1"], coded(frame, means), labels, 1 if l2 else np.inf, standardize)


def test_the_means_of_a_partial_result_are_those_of_the_sites_in_it():
    frame, labels = patients()
    network = network_for("mean")
    shards = {
        name: shard_from_arrays(network, name, frame[at], labels[at]) for name, at in SITES.items()
    }
    results = Problem(network, shards).run(outages=(Crash("a2", 0.02),))
    frame, labels = frame[:75][labels[:75].notna()], labels[:75].dropna()
    assert statuses(results) == {"partial"}
    assert_fits(results["a0"], coded(frame, frame[["bmi", "age"]].mean()), labels, C=1.5)


def test_gaps_in_sparse_rows_are_imputed_too():
    random = np.random.default_rng(0)
    rows = random.standard_normal((2400, 60)) * (random.random((2400, 60)) < 0.1) + 0.0
    targets = rows.sum(axis=1)
    rows[random.random(rows.shape) < 0.01] = np.nan
    network = network_of([(0, 1)], model={"loss": "squared"}, data={"missing": "mean"})
    data = {f"a{k}": (sparse.csr_array(rows[k::2]), targets[k::2]) for k in range(2)}
    fit = Ridge().fit(np.where(np.isnan(rows), np.nanmean(rows, axis=0), rows), targets)
    assert p2pagent.simulate(network, data)["a0"].weights == pytest.approx(fit.coef_, abs=1e-6)


def predictions(*flags, code=0):
    assert main(["predict", "out", "new.csv", "--out", "p.csv", *flags]) == code
    return code or list(csv.reader(Path("p.csv").read_text().splitlines()))[1:]


@pytest.mark.parametrize("missing", ["drop", "mean"])
def test_predict_and_the_pipeline_code_raw_rows_as_training_did(
    tmp_path, monkeypatch, capsys, missing
):
    monkeypatch.chdir(tmp_path)
    frame, labels = patients()
    result = train(network_for(missing), frame, labels, out="out")["a0"]
    new = frame[:40].iloc[:, ::-1]
    new.assign(label=labels[:40]).to_csv("new.csv", index=False)
    usable = new.notna().all(axis=1) | (missing == "mean")
    rows = coded(new[usable], result.imputed_means).reindex(columns=result.features, fill_value=0)
    expected = 1 / (1 + np.exp(-(rows @ result.weights + result.intercept)))

    lines = predictions()
    assert [line[0] for line in lines] == [str(n) for n in range(2, 42)]
    assert [bool(line[1]) for line in lines] == usable.tolist()
    assert [float(line[3]) for line in lines if line[1]] == pytest.approx(expected.tolist())
    said = capsys.readouterr().err
    assert (f"no prediction for {(~usable).sum()} of 40 rows" in said) == (missing == "drop")
    assert f"on {(usable & labels[:40].notna()).sum()} rows" in said

    model = pickle.loads(pickle.dumps(p2pagent.load_estimator("out")))
    assert isinstance(model, Pipeline) and list(model[0].get_feature_names_out()) == result.features
    assert model.predict_proba(new[usable])[:, 1] == pytest.approx(expected.to_numpy())
    if missing == "drop":
        with pytest.raises(p2pagent.InputError, match=f"position {usable.argmin()}"):
            model.predict(new)

    new[usable].assign(ward="south").to_csv("new.csv", index=False)
    predictions(code=2)
    assert "row 2, column 'ward': 'south' is not one of the levels" in capsys.readouterr().err


def test_a_table_without_a_header_is_scored_with_or_without_its_label(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame, labels = patients()
    network = network_for("mean", columns=["label", *frame.columns])
    train(network, frame.to_numpy(), labels, out="out")
    frame.to_csv("new.csv", index=False)
    expected = [line[1:] for line in predictions()]
    for table in (frame, pd.concat([labels, frame], axis=1)):
        table.to_csv("new.csv", index=False, header=False)
        assert [line[1:] for line in predictions()] == expected
        raw = pd.read_csv("new.csv", header=None)
        assert list(p2pagent.load_estimator("out").predict(raw)) == [e[0] for e in expected]


def test_an_own_loss_gets_coded_and_imputed_rows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = patients()[0].assign(bmi=lambda f: f.bmi - 29, age=lambda f: f.age / 10 - 6)
    targets = pd.Series(np.sin(np.arange(160)))
    model = {"loss": "tests.api.saved_results:LeastSquares", "classes": None}
    result = train(network_for("mean", model), frame, targets, out="out")["a0"]
    rows = coded(frame, frame[["bmi", "age"]].mean())
    fit = Ridge(fit_intercept=False).fit(rows, targets)
    frame.to_csv("new.csv", index=False)
    found = [float(line[1]) for line in predictions("--loss", model["loss"])]
    assert result.status == "converged" and found == pytest.approx(fit.predict(rows), abs=1e-5)


def test_rows_used_and_dropped_stand_in_the_log_and_the_summary(tmp_path, capsys):
    frame, labels = patients()
    data = {"categories": LEVELS, "missing": "drop"}
    network = {"model": {"classes": ["ill", "well"]}, "data": data, "agents": {"a0": {}}}
    events = []
    result = p2pagent.run_agent(
        network, "a0", (frame, labels), out=tmp_path, on_event=events.append
    )
    used, dropped = result.rows_used, result.rows_dropped
    assert f"training on {used} rows; {dropped} dropped for gaps" in [each.text for each in events]
    assert main(["summary", str(tmp_path)]) == 0
    assert f"Rows: {used} used, {dropped} dropped for gaps" in capsys.readouterr().out
