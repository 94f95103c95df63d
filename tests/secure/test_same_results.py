"""A secure study gives what an ordinary one does."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

import p2pagent
from p2pagent.config import parse_network
from p2pagent.reports.coefficients import CoefficientTable
from p2pagent.reports.summary import summarize
from p2pagent.simulation import Conditions
from p2pagent.simulation.study import StudySimulation
from tests.study.clinics import SITES, described, followed_up, keys_of, pooled, simulated, write
from tests.study.test_errors import with_trials

TABLES = with_trials()
SE = {"standard_errors": True}
MODELS = {
    "logistic": {"formula": "relapse ~ age + smoker * stage", "validation": "pooled", **SE},
    "held out": {"formula": "relapse ~ age + bmi", "validation": "pooled", "holdout": 0.3, **SE},
    "penalized": {"formula": "relapse ~ age + crp", "standardize": True, "weight": "years"},
    "imputed": {"formula": "relapse ~ age + bmi + stage", "missing": "mean", **SE},
    "no formula": {"label": "cost", "features": ["crp", "stage", "age"], "loss": "squared", **SE},
    "squared": {"formula": "cost ~ log(crp)", "loss": "squared", "validation": "pooled", **SE},
    "softmax": {"formula": "stage ~ age + cost", "loss": "softmax", "validation": "pooled"},
    "clusters": {
        "formula": "visits ~ age",
        "loss": "poisson",
        "exposure": "years",
        "cluster": "family",
    },
    "quasi": {"formula": "visits ~ age + C(grade, ref=2)", "loss": "quasipoisson", **SE},
    "trials": {"formula": "positive ~ age", "trials": "tested", "covariance": "robust"},
    "cox": {
        "formula": "Surv(months, died) ~ age + stage + strata(smoker)",
        "validation": "pooled",
        **SE,
    },
}


def secure(tables=TABLES, at="hub", min_counts=None, **keys):
    results = simulated(tables, min_counts, secure_aggregation=True, analyses={"it": keys})
    return results[at].analyses["it"]


def by_feature(result):
    order = np.argsort(result.features)
    covariance = np.diag(result.inference.covariance)[order] if result.inference else []
    return np.concatenate([np.ravel(np.array(result.weights)[..., order]), np.sqrt(covariance)])


@pytest.mark.parametrize("model", MODELS)
def test_the_model_its_errors_totals_and_validation_are_the_same(model):
    plain = simulated(TABLES, analyses={"it": MODELS[model]})["hub"].analyses["it"]
    result = secure(**MODELS[model])
    assert (result.status, sorted(result.features)) == ("converged", sorted(plain.features))
    assert by_feature(result) == pytest.approx(
        by_feature(plain), rel=1e-6, abs=2e-6 * (not plain.inference)
    )
    assert result.intercept == pytest.approx(plain.intercept, abs=2e-6)
    if plain.inference:
        assert result.inference.deviance == pytest.approx(plain.inference.deviance)
        assert result.inference.doubts == plain.inference.doubts
    ours, theirs = (summarize(None, {"hub": each}).total for each in (result, plain))
    for figure in ("rows_used", "rows_dropped", "gaps_filled", "train", "test"):
        assert (getattr(ours, figure) or 0) == pytest.approx(getattr(theirs, figure) or 0, rel=1e-5)
    assert not {*SITES} & {*result.study.totals}
    if plain.study.validation:
        (ours,), (theirs, *_) = result.study.validation.rows, plain.study.validation.rows
        ours, theirs = dict(ours.figures), dict(theirs.figures)
        assert ours.pop("auc", 0) == pytest.approx(theirs.pop("auc", 0), abs=1e-3)
        assert ours == pytest.approx(theirs, rel=1e-5, abs=1e-6)


def test_a_spline_gives_the_same_curve():
    keys = {"formula": "cost ~ bs(age, knots=[50, 60])", "loss": "squared", **SE}
    plain, rows = simulated(TABLES, analyses={"it": keys})["hub"], pooled(TABLES)
    ours, theirs = (p2pagent.load_estimator(each).predict(rows) for each in (secure(**keys), plain))
    assert ours == pytest.approx(theirs)
    knots = secure(formula="cost ~ bs(crp, df=4)", loss="squared").design.knots
    assert (rows.crp < knots["bs(crp, df=4)"][1]).mean() == pytest.approx(0.5, abs=0.012)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_columns_of_any_scale_are_exact(scale):
    tables = {s: t.assign(x=t.crp * scale, far=1e8 + t.age) for s, t in TABLES.items()}
    keys = {"formula": "relapse ~ x + far", **SE}
    options = {"training": {"tolerance": 1.0}, "analyses": {"it": keys}}
    ours, theirs = (
        simulated(tables, secure_aggregation=on, **options)["hub"] for on in (True, False)
    )
    assert ours.status == "converged"
    assert by_feature(ours) == pytest.approx(by_feature(theirs), rel=1e-6)


def test_an_overflow_is_named():
    tables = {site: table.assign(x=table.crp * 1e45) for site, table in TABLES.items()}
    result = secure(tables, formula="relapse ~ x")
    assert result.status == "failed"
    assert "beyond 1e73" in result.reason


def test_a_site_without_rows_adds_nothing_if_three_others_have_some():
    tables, keys = (
        TABLES | {"east": TABLES["north"].assign(bmi=np.nan)},
        {"formula": "relapse ~ bmi"},
    )
    plain = simulated(tables, analyses={"it": keys})["east"]
    assert secure(tables, "east", **keys).weights == pytest.approx(plain.weights, abs=2e-6)
    del tables["west"]
    assert "fewer than 3 sites have rows" in secure(tables, **keys).reason


@pytest.mark.parametrize(
    ("column", "cause"),
    [(lambda t: 2 * t.age, "collinear"), (lambda t: (t.relapse == "yes") * t.crp, "separation")],
)
def test_a_model_without_an_optimum_is_named(column, cause):
    result = secure(
        {s: t.assign(x=column) for s, t in TABLES.items()}, formula="relapse ~ age + x", **SE
    )
    assert (result.status, result.inestimable["x"]) == ("limit", cause)


def test_a_description_is_that_of_the_pooled_rows_and_has_no_site():
    rows, result = pooled(TABLES), secure(describe=True, by="relapse")
    table = described(result)
    assert {row.site for row in table.values()} == {""}
    for group, own in [("", rows), *rows.groupby("relapse")]:
        bmi = table["bmi", "", group, ""]
        assert (bmi.n, bmi.missing) == (own.bmi.count(), own.bmi.isna().sum())
        assert (bmi.mean, bmi.sd) == pytest.approx((own.bmi.mean(), own.bmi.std()))
        for share, value in [(0.25, bmi.q1), (0.5, bmi.median), (0.75, bmi.q3)]:
            assert (own.bmi < value).sum() - 3 <= share * bmi.n <= (own.bmi <= value).sum() + 3
        assert table["stage", "II", group, ""].n == (own.stage == "II").sum()
        assert table["grade", "", group, ""].median == own.grade.median()
    assert table["relapse", "yes", "", ""].n == (rows.relapse == "yes").sum()
    assert table["patient", "", "", ""].mean is None
    assert "P0-" not in result.model_dump_json()


def test_small_cells_of_the_network_are_suppressed():
    north = TABLES["north"].assign(rare=lambda t: (t.index == 0) * 1)
    north.loc[0, "stage"] = "IV"
    tables = {site: table.assign(rare=0) for site, table in TABLES.items()} | {"north": north}
    result = secure(tables, describe=["stage", "rare"])
    counts = [row.n for row in result.study.description if row.level]
    assert counts.count("suppressed") == 1
    assert "IV" not in result.model_dump_json(include={"study"})
    assert described(result)["rare", "", "", ""].mean == "suppressed"


@pytest.mark.parametrize(
    ("usual", "rare"),
    [
        ([0], [7.3]),
        ([0], [40, 2.5, 1]),
        ([1], [2]),
        ([0, 1], [2, 2]),
        ([0.5], [-0.25]),
        ([0], [61]),
    ],
)
def test_a_mean_that_tells_of_a_few_rows_is_suppressed(usual, rare):
    tables = {s: t.assign(x=np.resize(usual, len(t)) * 1.0) for s, t in TABLES.items()}
    tables["west"].loc[: len(rare) - 1, "x"] = rare
    table = described(secure(tables, min_counts={"north": 4}, describe=["x", "grade"]))
    assert table["x", "", "", ""].mean == table["x", "", "", ""].sd == "suppressed"
    assert table["grade", "", "", ""].mean == pytest.approx(pooled(tables).grade.mean())


def test_rare_rows_count_together_across_the_sites():
    tables = {s: t.assign(x=(t.index == 0) * 7.3, same=2.5) for s, t in TABLES.items()}
    table = described(secure(tables, describe=["x", "same"]))
    assert table["x", "", "", ""].mean == pytest.approx(7.3 / 120)
    assert table["same", "", "", ""].mean == 2.5


def test_a_rare_row_of_the_hidden_groups_cannot_be_had_by_subtraction():
    west = TABLES["west"].assign(x=lambda t: t.crp)
    west.loc[:3, ["stage", "x"]] = [["IV", 0], ["IV", 0], ["V", 0], ["V", 7.3]]
    tables = {site: table.assign(x=table.crp) for site, table in TABLES.items()} | {"west": west}
    table = described(secure(tables, describe=["x", "age"], by="stage"))
    assert table["x", "", "", ""].mean == "suppressed"
    assert table["age", "", "", ""].mean == pytest.approx(pooled(tables).age.mean())


def test_an_event_that_one_site_spells_otherwise_brings_a_doubt():
    tables = TABLES | {"east": TABLES["west"].assign(relapse=lambda t: t.relapse.str[0])}
    (doubt,) = secure(tables, formula="Surv(months, relapse == 'yes') ~ age").study.doubts
    assert doubt.endswith("with 'yes', which is rare or spelled otherwise at some site")


def test_a_site_effect_brings_a_warning():
    assert (
        "shows that site's sums" in CoefficientTable(secure(formula="relapse ~ age + site")).text()
    )


def test_a_refusal_fails_one_analysis_and_names_no_site():
    tables = TABLES | {"west": TABLES["west"].drop(columns="crp")}
    analyses = {"first": {"formula": "relapse ~ crp"}, "second": {"formula": "relapse ~ age"}}
    results = simulated(tables, secure_aggregation=True, analyses=analyses)
    first, second = results["hub"].analyses.values()
    assert (first.reason, second.status) == ("a site: its table has no column 'crp'", "converged")
    assert "derive" in results["west"].analyses["first"].reason


def test_sites_with_other_columns_or_too_many_terms_fail():
    random = np.random.default_rng(0)
    wide = pd.DataFrame(random.random((5, 502))).add_prefix("c")
    assert (
        "serves up to 500" in secure(dict.fromkeys(SITES, wide), label="c0", loss="squared").reason
    )
    tables = dict.fromkeys(SITES, wide.iloc[:, :3]) | {"west": wide.iloc[:, :4]}
    assert "different columns" in secure(tables, label="c0", loss="squared").reason


@pytest.mark.parametrize(
    ("sites", "keys", "message"),
    [
        (SITES[:2], {}, "fewer than three sites"),
        (SITES, {"model": {"loss": "external"}}, "no neural net"),
        (SITES, {"analyses": {"it": {"label": "y", "loss": "my:loss"}}}, "no neural net"),
        (SITES, {"analyses": {"it": {"describe": True, "by": "site"}}}, "no site's own figures"),
        (SITES, {"training": {"schedule": "rounds"}}, "rounds"),
        (
            SITES,
            {"data": {"formula": "y ~ x"}, "model": {"validation": "leave-one-site-out"}},
            "differ by one site",
        ),
    ],
)
def test_what_cannot_be_secure_is_refused_before_anything_is_sent(sites, keys, message):
    with pytest.raises(p2pagent.InputError, match=message):
        parse_network(keys_of(sites, secure_aggregation=True, **keys))


def test_it_needs_keys():
    with pytest.raises(p2pagent.InputError, match="p2pagent keygen"):
        parse_network(keys_of(followed_up()) | {"secure_aggregation": True})


def test_no_figure_is_that_of_one_site_or_of_its_text():
    tiny = TABLES["north"][:2].assign(age=["old", "x"])
    tables = TABLES | {"north": TABLES["north"].assign(own=lambda t: t.age), "tiny": tiny}
    result = secure(tables, describe=["age", "own", "site", "absent"])
    assert {row.variable for row in result.study.description} == {"age"}
    assert "'own' has values at only 1 of the 4 sites, and is left out" in result.study.doubts


@pytest.mark.parametrize(
    ("rows", "min_count", "why"),
    [
        ({"north": 30, "south": 30}, None, "fewer than 3 sites have any"),
        (dict.fromkeys(SITES, 4), 20, "they are too few"),
    ],
)
def test_too_few_held_out_rows_are_not_scored_and_the_model_stays(tmp_path, rows, min_count, why):
    for site, count in rows.items():
        TABLES[site][:count].to_csv(tmp_path / f"{site}-test.csv", index=False)
    keys = {"formula": "cost ~ age", "loss": "squared", "validation": "pooled"}
    agents = {site: {"test": f"{site}-test.csv"} for site in rows}
    path = write(tmp_path, TABLES, agents=agents, secure_aggregation=True, analyses={"it": keys})
    floors = {"west": min_count} if min_count else {}
    result = StudySimulation(p2pagent.load_network(path), {}, Conditions(), floors).run()["hub"]
    assert (result.status, result.study.totals["all sites"].test) == ("converged", None)
    assert result.study.validation.rows[0].figures == {}
    assert result.study.doubts == [f"the held-out rows are not scored, as {why}"]


def test_a_model_of_three_rows_is_refused():
    tables = {site: table[:1] for site, table in TABLES.items()}
    assert "give them away" in secure(tables, formula="cost ~ age", loss="squared").reason


def test_values_below_the_unit_of_the_sums_are_named():
    tables = {site: table.assign(x=(table.age - 55) * 1e-80) for site, table in TABLES.items()}
    assert (
        "too small" in secure(tables, formula="cost ~ x", loss="squared", standardize=True).reason
    )


def test_a_misspelled_subset_brings_a_doubt_and_true_ties_bring_none():
    result = secure(formula="relapse ~ smoker", subset="stage != 'IIII'", validation="pooled")
    (doubt,) = result.study.doubts
    assert "'IIII', which is rare or spelled otherwise at every site" in doubt
    rows = pooled(TABLES)
    auc = roc_auc_score(rows.relapse, rows.smoker == "yes")
    assert result.study.validation.rows[0].figures["auc"] == pytest.approx(auc)


def test_columns_match_in_any_case():
    tables = {site: table[["age", "cost"]] for site, table in TABLES.items()}
    tables["west"] = tables["west"].rename(columns={"age": "AGE"})
    assert secure(tables, label="cost", loss="squared").status == "converged"
