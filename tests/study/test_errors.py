"""Robust errors, quasi-Poisson, trials and joint tests, held to statsmodels on the pooled rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.stats import chi2

import p2pagent
from p2pagent.cli import main
from p2pagent.reports.coefficients import CoefficientTable
from p2pagent.reports.joint_tests import chi_square_tail, joint_tests
from tests.study.clinics import (
    FAMILIES,
    analysis,
    assert_equal,
    fit,
    followed_up,
    pooled,
    simulated,
    write,
)

pytestmark = pytest.mark.filterwarnings("ignore:cov_type not fully supported")

RESPONSES = {"logistic": "relapse", "poisson": "visits", "squared": "cost"}


def sandwich(rows, *, is_clustered):
    groups = rows.groupby(["site", "family"]).ngroup().values
    return (
        {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
        if is_clustered
        else {"cov_type": "HC0"}
    )


@pytest.mark.parametrize("is_clustered", [False, True])
@pytest.mark.parametrize("loss", FAMILIES)
def test_the_sandwich_with_weights_and_an_offset(loss, is_clustered):
    formula, rows = f"{RESPONSES[loss]} ~ age + smoker * stage", pooled(tables := followed_up())
    keys = {"cluster": "family"} if is_clustered else {"covariance": "robust"}
    result = analysis(tables, formula=formula, loss=loss, weight="crp", offset="years", **keys)
    options = {"var_weights": rows.crp, "offset": rows.years}
    assert_equal(
        result, fit(formula, rows, loss, sandwich(rows, is_clustered=is_clustered), **options)
    )
    assert not list(CoefficientTable(result).warnings())


def test_robust_errors_need_no_formula_and_leave_the_cluster_out_of_the_features():
    tables = {site: t[["age", "crp", "family", "cost"]] for site, t in followed_up().items()}
    rows, model = pooled(followed_up()), {"loss": "squared", "covariance": "robust", "l2": 0}
    result = simulated(tables, data={"label": "cost", "cluster": "family"}, model=model)["hub"]
    assert_equal(result, fit("cost ~ age + crp", rows, how=sandwich(rows, is_clustered=True)))
    network = {"model": model, "agents": {"a": {}}}
    result = p2pagent.simulate(network, {"a": (rows[["age", "crp"]], rows.cost)})["a"]
    assert_equal(result, fit("cost ~ age + crp", rows, how={"cov_type": "HC0"}))


def test_few_clusters_bring_a_warning():
    result = analysis(followed_up(), formula="cost ~ age", loss="squared", cluster="site")
    assert "With only 3 clusters" in CoefficientTable(result).text()


def test_a_cluster_is_held_out_whole():
    result = analysis(
        followed_up(), formula="cost ~ age", loss="squared", cluster="family", holdout=0.25
    )
    assert result.inference.clusters == 90
    assert result.inference.rows == 270


def overdispersed():
    random = np.random.default_rng(1)
    return {
        s: t.assign(visits=random.poisson(random.gamma(0.5, 8, len(t))))
        for s, t in followed_up().items()
    }


def test_quasipoisson_scales_the_errors_that_poisson_warns_of():
    keys = {"formula": "visits ~ age + stage", "exposure": "years", "standard_errors": True}
    result, rows = analysis(tables := overdispersed(), loss="quasipoisson", **keys), pooled(tables)
    assert_equal(
        result, fit(keys["formula"], rows, "poisson", {"scale": "X2"}, exposure=rows.years)
    )
    assert result.inference.aic is None
    assert not list(CoefficientTable(result).warnings())
    (warning,) = CoefficientTable(analysis(tables, loss="poisson", **keys)).warnings()
    assert 'Set loss = "quasipoisson", or covariance = "robust"' in warning


def with_trials(spread=0.0):
    random, tables = np.random.default_rng(2), followed_up()
    for table in tables.values():
        table["tested"] = random.integers(0, 12, len(table))
        scores = 0.05 * (table.age - 55) + spread * random.standard_normal(len(table))
        table["positive"] = random.binomial(table.tested, 1 / (1 + np.exp(-scores)))
    return tables


@pytest.mark.parametrize("is_robust", [False, True])
def test_trials(is_robust):
    keys = {"covariance": "robust"} if is_robust else {"standard_errors": True}
    result = analysis(
        tables := with_trials(), formula="positive ~ age + stage", trials="tested", **keys
    )
    rows = pooled(tables).query("tested > 0").assign(negative=lambda t: t.tested - t.positive)
    model = smf.glm("positive + negative ~ age + stage", rows, family=sm.families.Binomial())
    assert_equal(
        result, fitted := model.fit(tol=1e-13, cov_type="HC0" if is_robust else "nonrobust")
    )
    assert result.inference.deviance == pytest.approx(fitted.deviance)
    assert result.inference.aic == pytest.approx(fitted.aic)
    assert not list(CoefficientTable(result).warnings())


def test_overdispersed_trials_bring_a_warning():
    keys = {"formula": "positive ~ age", "trials": "tested", "standard_errors": True}
    (warning,) = CoefficientTable(analysis(with_trials(spread=2), **keys)).warnings()
    assert warning.endswith('are too small. Set covariance = "robust".')


@pytest.mark.parametrize(("value", "message"), [(99, "more than the"), (0.5, "is no count")])
def test_bad_successes_are_refused_with_their_row(tmp_path, value, message):
    tables = with_trials()
    tables["north"] = tables["north"].astype({"positive": float})
    tables["north"].loc[3, "positive"] = value
    network = write(tmp_path, tables, data={"formula": "positive ~ age", "trials": "tested"})
    reason = p2pagent.simulate(network)["north"].reason
    assert message in reason
    assert "row 5" in reason


def test_init_takes_trials_and_the_model_predicts_chances(tmp_path):
    rows = pooled(with_trials())[["age", "tested", "positive"]]
    rows.to_csv(table := tmp_path / "all.csv", index=False)
    flags = ["--label", "positive", "--trials", "tested", "--standard-errors"]
    assert main(["init", str(tmp_path), "--data", str(table), *flags]) == 0
    p2pagent.simulate(tmp_path / "network.toml", out=tmp_path / "out")
    assert (
        main(["predict", str(tmp_path / "out"), str(table), "--out", str(tmp_path / "p.csv")]) == 0
    )
    formula, binomial = "positive + I(tested - positive) ~ age", sm.families.Binomial()
    expected = smf.glm(formula, rows.query("tested > 0"), family=binomial).fit().predict(rows)
    assert pd.read_csv(tmp_path / "p.csv").probability_1.values == pytest.approx(expected.values)


@pytest.mark.parametrize("covariance", ["model", "robust"])
def test_a_term_with_several_coefficients_gets_one_test(covariance):
    formula = "relapse ~ bs(age, knots=[50, 60]) + smoker * stage + crp"
    result = analysis(
        tables := followed_up(), formula=formula, covariance=covariance, standard_errors=True
    )
    fitted = fit(
        formula, pooled(tables), "logistic", {"cov_type": "HC0"} if covariance == "robust" else {}
    )
    expected = fitted.wald_test_terms(scalar=True).table.query("df_constraint > 1")
    found = {test.term: test[1:] for test in joint_tests(result)}
    assert found.keys() == set(expected.index)
    for term, (statistic, p, freedom) in expected.iterrows():
        assert found[term] == pytest.approx((statistic, freedom, p), rel=1e-5)
    assert "joint test of" in CoefficientTable(result).text()


@pytest.mark.parametrize("freedom", [1, 2, 3, 8, 499])
@pytest.mark.parametrize("value", [0, 0.01, 3, 500, 1200])
def test_the_tail_of_chi_square(value, freedom):
    assert chi_square_tail(value, freedom) == pytest.approx(
        chi2.sf(value, freedom), rel=1e-9, abs=0
    )


@pytest.mark.parametrize("name", ["id{}".format, "1.{}".format, lambda at: 10**17 + at])
def test_identifiers_of_clusters_match_only_as_written(tmp_path, name):
    names = [name(at) for at in range(1, 21)]
    names += [
        str(each).upper() if "id" in str(each) else name(at) for at, each in enumerate(names, 21)
    ]
    tables = {site: t.assign(family=np.repeat(names, 3)) for site, t in followed_up().items()}
    keys = {"formula": "cost ~ age", "loss": "squared", "cluster": "family"}
    result = p2pagent.simulate(write(tmp_path, tables, analyses={"it": keys}))["hub"]
    assert result.inference.clusters == 120


def test_a_sandwich_that_cannot_tell_a_term_says_so():
    keys = {"loss": "squared", "cluster": "site"}
    text = CoefficientTable(analysis(followed_up(), formula="cost ~ site", **keys)).text()
    assert "far below the model's own" in text
    (test,) = joint_tests(analysis(followed_up(), formula="cost ~ bs(age, df=4)", **keys))
    assert (test.df, test.p) == (4, None)


def test_an_analysis_does_not_inherit_the_trials_of_another_response():
    data = {"formula": "positive ~ age", "trials": "tested", "subset": "age > 60"}
    analyses = {"it": {"formula": "relapse ~ age", "subset": False, "standard_errors": True}}
    result = simulated(tables := with_trials(), data=data, analyses=analyses)["hub"]
    assert_equal(result, fit("relapse ~ age", pooled(tables), "logistic"))
