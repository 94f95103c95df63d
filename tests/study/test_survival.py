"""Cox models, held to statsmodels' and lifelines' fits on the pooled rows."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

import p2pagent
from p2pagent.cli import main
from p2pagent.reports.coefficients import CoefficientTable
from p2pagent.reports.summary import summarize
from tests.study.clinics import analysis, assert_agrees, followed_up, pooled, term, write

SURV = "Surv(months, died) ~ "


def cox(tables, terms, response=SURV, **keys):
    return analysis(tables, formula=response + terms, loss="cox", standard_errors=True, **keys)


def phreg(rows, terms, strata=("site",), **options):
    strata = rows.groupby(list(strata)).ngroup().values
    terms = terms.replace("log(", "np.log(")
    model = PHReg.from_formula(
        f"months ~ {terms}", rows, status=rows.died.values, strata=strata, ties="efron", **options
    )
    fitted, names = model.fit(tol=1e-13), model.exog_names
    return fitted, pd.Series(fitted.params, names), pd.Series(fitted.bse, names)


def lifelines(rows, **options):
    """It holds pandas back, so only the oldest environment of .ci/run has it."""
    fitter = pytest.importorskip("lifelines").CoxPHFitter
    fit_options = {"precision": 1e-12, "r_precision": 1e-15}
    keys = {"formula": "age + crp", "strata": "site", "fit_options": fit_options}
    return fitter().fit(rows.drop(columns="bmi"), "months", "died", **keys, **options)


@pytest.mark.parametrize("terms", ["age", "age + smoker * stage + log(crp)", "age + age:site"])
def test_a_model_with_ties_is_statsmodels(terms):
    result, rows = cox(tables := followed_up(), terms), pooled(tables)
    fitted, *expected = phreg(rows, terms)
    assert_agrees(result, *expected)
    assert result.inference.deviance == pytest.approx(-2 * fitted.llf)
    assert (result.inference.events, result.intercept) == (rows.died.sum(), 0)


def test_strata_and_an_offset():
    result = cox(
        tables := followed_up(), "age + strata(smoker) + crp + strata(grade)", offset="years"
    )
    rows = pooled(tables)
    expected = phreg(rows, "age + crp", ["site", "smoker", "grade"], offset=rows.years.values)
    assert_agrees(result, *expected[1:])
    assert "Stratified by site, smoker, grade" in CoefficientTable(result).text()


@pytest.mark.filterwarnings("ignore:(?s).*weights are not integers")
def test_weights_with_ties_are_lifelines():
    result = cox(tables := followed_up(), "age + crp", weight="years")
    fitted = lifelines(pooled(tables), weights_col="years")
    assert_agrees(result, fitted.params_, fitted.standard_errors_)
    assert result.inference.aic == pytest.approx(fitted.AIC_partial_)
    assert 'Set covariance = "robust"' in CoefficientTable(result).text()


def test_robust_errors_with_weights_are_lifelines():
    """Without ties, as its residuals leave out Efron's shares."""
    result = cox(
        tables := followed_up(ties=False), "age + crp", weight="years", covariance="robust"
    )
    fitted = lifelines(pooled(tables), weights_col="years", robust=True)
    assert_agrees(result, fitted.params_, fitted.standard_errors_)


def test_clustered_errors_are_lifelines():
    result = cox(tables := followed_up(ties=False), "age + crp", cluster="family")
    rows = pooled(tables)
    fitted = lifelines(rows.assign(family=rows.site + rows.family), cluster_col="family")
    assert_agrees(result, fitted.params_, fitted.standard_errors_)


def test_a_site_without_events_changes_nothing():
    tables = followed_up()
    tables["west"] = tables["west"].assign(died=0)
    rows = pooled(tables).query("site != 'west'")
    assert_agrees(cox(tables, "age + stage"), *phreg(rows, "age + stage")[1:])
    none = {site: table.assign(died=0) for site, table in tables.items()}
    assert "no site has an event" in cox(none, "age").reason


def test_columns_far_from_zero_and_an_event_by_its_name():
    tables = {
        s: t.assign(born=1e9 - t.age, fate=t.died.map({0: "alive", 1: "dead"}))
        for s, t in followed_up().items()
    }
    result = cox(tables, "born + crp", "Surv(months, fate == 'dead') ~ ")
    assert_agrees(result, *phreg(pooled(tables).assign(born=lambda t: -t.age), "born + crp")[1:])


def test_the_concordance_counts_the_pairs_within_sites():
    result, rows = cox(tables := followed_up(), "grade + smoker"), pooled(tables)
    rows["score"] = np.c_[rows.grade, rows.smoker == "yes"] @ result.weights
    shares, pairs = [], []
    for _, own in rows.groupby("site"):
        time, died = own.months.values, own.died.values == 1
        outlasts = (time > time[:, None]) | ((time == time[:, None]) & ~died)
        wins = (np.sign(own.score.values[:, None] - own.score.values) + 1) / 2
        shares.append(wins[died][outlasts[died]].mean())
        pairs.append(outlasts[died].sum())
    summary = summarize(None, {"hub": result})
    assert summary.metric == "concordance"
    assert summary.total.train == pytest.approx(np.average(shares, weights=pairs))
    assert f"within the strata: {summary.total.train:.4g}" in CoefficientTable(result).text()


@pytest.mark.parametrize(
    ("column", "terms", "named"),
    [
        (
            lambda t: t.stage.where((t.died == 0) | (t.stage != "I"), "II"),
            "age + x",
            "no event at x=I",
        ),
        (lambda t: -t.months, "age + x", "the column x predicts the order"),
        (lambda t: 0 * t.age + t.age.mean(), "age + x", "x is constant within the strata"),
    ],
)
def test_a_coefficient_that_is_infinite_or_has_no_meaning_is_named(column, terms, named):
    tables = {site: table.assign(x=column) for site, table in followed_up(ties=False).items()}
    result = cox(tables, terms)
    assert result.status == "limit"
    assert named in result.reason
    assert any(name.startswith("x") for name in result.inestimable)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("died", 2, "the event is 2, but must be 1, or 0"),
        ("died", "lost", "died == 'lost'"),
        ("months", -1.5, "the time is -1.5, but must be 0 or more"),
    ],
)
def test_a_bad_response_is_refused_with_its_row(tmp_path, capsys, column, value, message):
    tables = followed_up()
    tables["south"] = tables["south"].astype({column: object})
    tables["south"].loc[5, column] = value
    network = write(tmp_path, tables, data={"formula": SURV + "age"}, model={"loss": "cox"})
    assert main(["check", str(network), "south"]) == 2
    shown = " ".join(capsys.readouterr().out.split())
    assert message in shown
    assert "row 7" in shown
    results = p2pagent.simulate(network)
    assert results["hub"].status == "failed"
    assert str(value) not in results["hub"].reason


def test_no_summary_of_the_times_is_sent(tmp_path, capsys):
    network = write(tmp_path, followed_up(), data={"formula": SURV + "age"}, model={"loss": "cox"})
    assert main(["check", str(network), "north"]) == 0
    sent = capsys.readouterr().out.partition("\n")[2]
    assert "'age'" in sent
    assert "months" not in sent


def test_init_writes_a_model_that_predicts_risk_scores(tmp_path, capsys):
    (rows := pooled(followed_up())).to_csv(table := tmp_path / "all.csv", index=False)
    flags = ["--formula", SURV + "age + stage + strata(smoker)", "--split-by", "site"]
    assert main(["init", str(tmp_path), "--data", str(table), *flags, "--cluster", "family"]) == 0
    assert "f1" not in (tmp_path / "network.toml").read_text()
    result = p2pagent.simulate(tmp_path / "network.toml", out=(out := tmp_path / "out"))["west"]
    _, expected, _ = phreg(rows, "age + stage", ["site", "smoker"])
    assert list(map(term, result.features)) == list(map(term, expected.index[[2, 0, 1]]))
    assert result.inference.clusters == rows.groupby(["site", "family"]).ngroups
    assert "hazard_ratio_lower" in (out / "west/coefficients.csv").read_text()

    rows[["age", "stage"]].to_csv(new := tmp_path / "new.csv", index=False)
    assert main(["predict", str(out), str(new), "--out", str(tmp_path / "p.csv")]) == 0
    scores = np.c_[rows.stage == "II", rows.stage == "III", rows.age] @ expected.values
    assert pd.read_csv(tmp_path / "p.csv").prediction.values == pytest.approx(scores, rel=1e-6)
    assert p2pagent.load_estimator(out).predict(rows) == pytest.approx(scores, rel=1e-6)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"loss": "cox", "formula": "died ~ age"}, "needs a formula such as"),
        ({"loss": "squared", "formula": "cost ~ age + strata(stage)"}, 'need loss = "cox"'),
        ({"formula": "Surv(start, stop, died) ~ age"}, "only right censoring"),
        ({"formula": SURV + "age * strata(stage)"}, "add it by itself"),
        ({"formula": SURV + "age", "site_effect": True}, "stratified by site"),
    ],
)
def test_what_a_cox_model_cannot_take_is_refused(keys, message):
    with pytest.raises(p2pagent.InputError, match=message):
        analysis(followed_up(), **keys)


def test_the_strata_stand_in_for_a_splines_margin():
    result = cox(followed_up(), "bs(age, df=3):smoker + strata(smoker) + bs(crp, df=3):site")
    assert result.status == "converged"
