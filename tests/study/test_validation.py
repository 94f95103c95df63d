"""Validation, held to scikit-learn's and statsmodels' figures for the pooled rows."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sklearn import metrics
from statsmodels.duration.hazard_regression import PHReg

import p2pagent
from p2pagent.cli import main
from p2pagent.reports.summary import summarize
from p2pagent.study.scored_rows import Histogram, ScoredRows
from tests.study.clinics import FAMILIES, SITES, analysis, clinic, fit, followed_up, pooled, write

FORMULA = "relapse ~ age + smoker + stage"


def figures_of(result):
    return {row.site: row.figures for row in result.study.validation.rows}


def calibration(targets, scores, loss, weights=None):
    options = {"family": FAMILIES[loss](), "var_weights": weights}
    level = sm.GLM(targets, np.ones(len(scores)), offset=scores, **options).fit(tol=1e-13)
    slope = sm.GLM(targets, sm.add_constant(scores), **options).fit(tol=1e-13)
    return {"calibration_intercept": level.params[0], "calibration_slope": slope.params[1]}


def assert_validates(found, rows, chances, weight=None):
    """`chances` are of a relapse in each of the rows."""
    for site, figures in found.items():
        own = (rows.site == site).values | (site == "")
        ill, p = (rows.relapse == "yes").values[own] * 1, np.asarray(chances)[own]
        weights = rows[weight].values[own] if weight else None
        auc = metrics.roc_auc_score(ill, p.round(12), sample_weight=weights)
        assert figures["auc"] == pytest.approx(auc, abs=1e-9 if site else 1e-3)
        expected = calibration(ill, np.log(p / (1 - p)), "logistic", weights)
        expected["brier"] = metrics.brier_score_loss(ill, p, sample_weight=weights)
        assert {name: figures[name] for name in expected} == pytest.approx(
            expected, rel=1e-5, abs=1e-7
        )


def validated(tables, formula=FORMULA, validation="pooled", **keys):
    return analysis(tables, formula=formula, validation=validation, standard_errors=True, **keys)


@pytest.mark.parametrize("weight", [None, "crp"])
@pytest.mark.parametrize("formula", [FORMULA, "relapse ~ smoker + stage", "relapse ~ crp + site"])
def test_the_figures_are_those_of_the_pooled_rows(formula, weight):
    rows = pooled(tables := followed_up())
    result = validated(tables, formula, **({"weight": weight} if weight else {}))
    fitted = fit(formula, rows, "logistic", var_weights=rows[weight] if weight else None)
    assert list(figures_of(result)) == ["", *SITES]
    assert_validates(figures_of(result), rows, fitted.predict(rows), weight)
    points = result.study.validation.curves[""]
    observed = np.average([p.observed for p in points], weights=[p.weight for p in points])
    assert observed == pytest.approx(np.average(rows.relapse == "yes", weights=rows.get(weight)))


def test_sites_with_one_class_each_still_have_an_auc_together():
    rows = pooled(followed_up())
    tables = {"north": rows[rows.relapse == "yes"], "south": rows[rows.relapse == "no"]}
    found = figures_of(
        validated({site: each.drop(columns="site") for site, each in tables.items()})
    )
    assert "auc" not in found["north"]
    assert_validates({"": found[""]}, rows, fit(FORMULA, rows, "logistic").predict(rows))


def test_held_out_rows_are_scored_and_never_mixed_with_training_rows(tmp_path, capsys):
    tables, tests = followed_up(), {site: each[:25] for site, each in followed_up(seed=5).items()}
    del tests["west"]
    for site, table in tests.items():
        table.to_csv(tmp_path / f"{site}-test.csv", index=False)
    keys = {"formula": FORMULA, "validation": "pooled", "standard_errors": True}
    agents = {site: {"test": f"{site}-test.csv"} for site in tests}
    network = write(tmp_path, tables, agents=agents, analyses={"it": keys})
    result = p2pagent.simulate(network, out=tmp_path / "out")["hub"].analyses["it"]
    found, rows = figures_of(result), pooled(tests)
    assert found.pop("west") == {}
    assert_validates(found, rows, fit(FORMULA, pooled(tables), "logistic").predict(rows))
    assert "leaves out west, as it has no held-out rows" in result.study.doubts[0]

    table = pd.read_csv(tmp_path / "out/it/hub/validation.csv")
    assert list(table)[:6] == [
        "site",
        "rows",
        "auc",
        "brier",
        "calibration_intercept",
        "calibration_slope",
    ]
    assert table[table.site.isna()][["rows", "auc"]].values.tolist() == [
        [50, pytest.approx(found[""]["auc"])]
    ]
    assert "mean over" not in summarize(None, {"hub": result}).text()
    assert (
        main(["report", str(tmp_path / "out")])
        == main(["coefficients", str(tmp_path / "out/it")])
        == 0
    )
    assert "observed against predicted" in (tmp_path / "out/report.html").read_text()
    assert "scored on the held-out rows" in capsys.readouterr().out


def left_out(formula, rows, loss):
    folds = {s: fit(formula, rows[rows.site != s], loss) for s in rows.site.unique()}
    return pd.concat([folds[site].predict(own) for site, own in rows.groupby("site")]).sort_index()


def test_each_site_is_scored_by_the_model_of_the_others():
    rows = pooled(tables := followed_up())
    result = validated(tables, validation="leave-one-site-out")
    assert result.weights == pytest.approx(validated(tables).weights)
    assert_validates(figures_of(result), rows, left_out(FORMULA, rows, "logistic"))


@pytest.mark.parametrize(("loss", "label"), [("squared", "cost"), ("poisson", "visits")])
def test_a_regression_gets_the_scores_that_suit_it(loss, label):
    formula, rows = f"{label} ~ age + stage", pooled(tables := followed_up())
    found = figures_of(validated(tables, formula, "leave-one-site-out", loss=loss))[""]
    targets, means = rows[label].values, left_out(formula, rows, loss).values
    expected = calibration(targets, np.log(means) if loss == "poisson" else means, loss)
    if loss == "poisson":
        expected["deviance"] = metrics.mean_poisson_deviance(targets, means)
    else:
        expected["rmse"] = metrics.mean_squared_error(targets, means) ** 0.5
        expected["r2"] = metrics.r2_score(targets, means)
    assert found == pytest.approx(expected, rel=1e-5)


def test_softmax_gets_the_scores_that_suit_it():
    rows = pooled(tables := followed_up())
    result = analysis(tables, formula="stage ~ age + cost", loss="softmax", validation="pooled")
    chances = p2pagent.load_estimator(result).predict_proba(rows)
    brier = ((chances - pd.get_dummies(rows.stage).values) ** 2).sum(axis=1).mean()
    found = figures_of(result)[""]
    assert (found["brier"], found["log_loss"]) == pytest.approx(
        (brier, metrics.log_loss(rows.stage, chances))
    )


def test_a_cox_model_gets_its_concordance_and_slope():
    def cox(rows, columns):
        model = PHReg(rows.months, rows[columns], rows.died, strata=rows.site, ties="efron")
        return model.fit(tol=1e-13).params

    rows, columns = pooled(tables := followed_up()), ["age", "crp"]
    result = validated(tables, "Surv(months, died) ~ age + crp", "leave-one-site-out")
    for site in SITES:
        rows.loc[rows.site == site, "score"] = rows[columns] @ cox(rows[rows.site != site], columns)
    found = figures_of(result)[""]
    assert found["calibration_slope"] == pytest.approx(cox(rows, ["score"])[0], rel=1e-5)
    assert found.keys() == {"concordance", "calibration_slope"}


def test_a_fold_without_an_optimum_is_named_and_left_out():
    tables = {
        site: table.assign(x=table.crp * (site == "west")) for site, table in followed_up().items()
    }
    result = validated(tables, "relapse ~ age + x", "leave-one-site-out")
    assert result.status == "converged"
    assert figures_of(result)["west"] == {}
    assert result.study.validation.rows[0].rows == 240
    assert any(
        "leaves out west" in doubt and "x is constant" in doubt for doubt in result.study.doubts
    )


def test_a_site_cannot_be_left_out_of_a_model_that_has_its_effect():
    result = validated(followed_up(), "relapse ~ age + site", "leave-one-site-out")
    assert "has no effect of its own" in result.reason


def test_no_cell_is_below_a_sites_minimum_count(monkeypatch):
    told = []
    for name in ("histogram", "curve"):
        original = getattr(ScoredRows, name)

        def spy(self, scale, method=original, **options):
            told.append(method(self, scale, **options))
            return told[-1]

        monkeypatch.setattr(ScoredRows, name, spy)
    rows = pooled(tables := followed_up())
    result = validated(tables, min_counts=dict.fromkeys(SITES, 5))
    points = [point for each in told if isinstance(each, dict) for point in each.values()]
    counts = [n for h in told if isinstance(h, Histogram) for n in (h.ties | h.cells).values()]
    counts += [round(p.weight * share) for p in points for share in (p.observed, 1 - p.observed)]
    assert min(filter(None, counts)) >= 5
    auc = metrics.roc_auc_score(rows.relapse, fit(FORMULA, rows, "logistic").predict(rows))
    assert figures_of(result)[""]["auc"] == pytest.approx(auc, abs=0.005)
    assert "may be off by over 0.001" in result.study.doubts[-1]


@pytest.mark.parametrize("seed", range(3))
def test_a_large_study_shows_no_single_score(monkeypatch, seed):
    told, histogram = [], ScoredRows.histogram

    def spy(self, scale, **options):
        told.append(histogram(self, scale, **options))
        return told[-1]

    monkeypatch.setattr(ScoredRows, "histogram", spy)
    rows = pooled(tables := {site: clinic(3 * seed + at, 300) for at, site in enumerate(SITES)})
    result = validated(tables, formula := "relapse ~ age + crp")
    assert min(n for each in told for n in (each.ties | each.cells).values()) >= 3
    assert_validates(figures_of(result), rows, fit(formula, rows, "logistic").predict(rows))
    assert not result.study.doubts


@pytest.mark.parametrize("jitter", [0, 1e-5])
def test_scores_that_nearly_tie_are_told_apart_or_bring_a_doubt(jitter):
    random, tables = np.random.default_rng(0), {}
    for site, share in zip(SITES, [0.1, 0.5, 0.9], strict=True):
        x, z = random.random(400) < 0.5, random.random(400) < share
        relapse = np.where(random.logistic(size=400) < 3 * x + 2 * z - 2.5, "yes", "no")
        z = 0.001 * z + jitter * random.random(400)
        tables[site] = pd.DataFrame({"x": x * 1, "z": z, "relapse": relapse})
    result, rows = analysis(tables, formula="relapse ~ x + z", validation="pooled"), pooled(tables)
    auc = metrics.roc_auc_score(rows.relapse, rows[["x", "z"]] @ result.weights)
    has_doubt = any("nearly tie" in doubt for doubt in result.study.doubts)
    assert has_doubt if jitter else figures_of(result)[""]["auc"] == pytest.approx(auc)


def test_a_prediction_that_overflows_leaves_its_site_out():
    tables = {site: t.assign(x=t.age - 55) for site, t in followed_up().items()}
    tables["west"].loc[0, "x"] = 99999
    result = validated(tables, "visits ~ x", "leave-one-site-out", loss="poisson")
    assert "far too large" in result.study.validation.rows[-1].note


def test_a_level_of_one_site_is_named_and_all_rows_of_a_left_out_site_are_scored():
    tables = {s: t if s == "west" else t.query("stage != 'III'") for s, t in followed_up().items()}
    result = validated(tables, validation="leave-one-site-out", holdout=0.2)
    assert any("only west has stage=III" in doubt for doubt in result.study.doubts)
    assert result.study.validation.rows[0].rows == len(pooled(tables))


def test_held_out_scores_that_would_tell_a_small_count_stay_at_the_site():
    tables = {site: t.assign(rare=(t.index % 12 == 0) * 1) for site, t in followed_up().items()}
    result = validated(tables, "rare ~ age", holdout=0.2, min_counts=dict.fromkeys(SITES, 5))
    assert [totals.test for totals in result.study.totals.values()] == [None] * 3
