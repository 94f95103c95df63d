"""A study's models, on the simulator, against statsmodels on the pooled rows."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

import p2pagent
from p2pagent import load_estimator, simulate
from p2pagent.cli import main
from p2pagent.data.model_matrix import spline_basis
from p2pagent.reports.coefficients import CoefficientTable
from tests.study.clinics import (
    analysis,
    assert_equal,
    clinics,
    fit,
    keys_of,
    pooled,
    simulated,
    write,
)

TABLES = clinics()
ROWS = pooled(TABLES)


def model(formula, tables=TABLES, loss="squared", **keys):
    return analysis(tables, formula=formula, loss=loss, standard_errors=True, **keys)


@pytest.mark.parametrize(
    ("formula", "loss"),
    [
        ("relapse ~ age + smoker * stage + log(crp) + bmi", "logistic"),
        ("visits ~ age:smoker + C(grade) + site", "poisson"),
        ("log(cost) ~ sqrt(crp) * age + I(age ** 2 / 100)", "squared"),
        ("cost ~ stage + smoker - 1", "squared"),
        ("cost ~ smoker:stage", "squared"),
        ("cost ~ smoker + smoker:stage + age:stage:smoker", "squared"),
    ],
)
def test_a_formula_gives_the_table_of_statsmodels(formula, loss):
    assert_equal(model(formula, loss=loss), fit(formula, ROWS, loss))


def test_terms_are_named_as_typed_and_in_order():
    result = model("cost ~ age:smoker + C(stage, ref='II') + age + log(crp) + bs(bmi, df=4)")
    splines = [f"bs(bmi, df=4)[{at}]" for at in range(1, 5)]
    assert result.features == [
        "stage=I",
        "stage=III",
        "age",
        "log(crp)",
        *splines,
        "age:smoker=yes",
    ]


def test_a_subset_weights_and_an_exposure_choose_and_count_the_rows():
    subset = "age >= 50 and stage != 'III' and not (grade in [3] or bmi > 33)"
    result = model(
        "visits ~ age + stage", loss="poisson", subset=subset, exposure="years", weight="grade"
    )
    known = ROWS.query("age >= 50 and stage != 'III' and grade != 3")
    rows = known.query("bmi <= 33")
    options = {"exposure": rows.years, "var_weights": rows.grade}
    assert_equal(result, fit("visits ~ age + stage", rows, "poisson", **options))
    assert sum(each.rows_dropped for each in result.study.totals.values()) == known.bmi.isna().sum()


def test_the_sites_agree_on_levels_and_classes_that_each_has_only_some_of():
    north, south, west = TABLES.values()
    tables = {
        "north": north.query("stage != 'I' and relapse == 'yes'"),
        "south": south.query("stage != 'III'"),
        "west": west.query("stage == 'III'"),
    }
    fitted = fit("relapse ~ stage + age", pooled(tables), "logistic")
    tables["west"] = tables["west"].assign(stage="iii", relapse=lambda t: t.relapse.str.upper())
    result = model("relapse ~ stage + age", tables, "logistic")
    assert_equal(result, fitted)
    assert result.classes == ["no", "yes"]


def test_derive_renames_a_column_and_changes_a_unit():
    tables = TABLES | {
        "south": TABLES["south"].rename(columns={"age": "Alter (J)"}).eval("crp = crp / 10")
    }
    derive = {"south": {"derive": {"age": "`Alter (J)`", "crp": "crp * 10"}}}
    result = model("cost ~ age + crp", tables, agents=derive)
    assert_equal(result, fit("cost ~ age + crp", ROWS))
    assert not result.study.doubts


def test_a_spline_fits_the_curve_that_the_pooled_rows_give(tmp_path):
    result, rows = model("cost ~ bs(age, knots=[50, 60]) + smoker"), ROWS
    expected = fit("cost ~ bs(age, knots=[50, 60]) + smoker", rows).fittedvalues
    assert p2pagent.load_estimator(result).predict(rows) == pytest.approx(expected.values, abs=1e-5)
    _, *inner, _ = model("cost ~ bs(crp, df=6)").design.knots["bs(crp, df=6)"]
    assert [(rows.crp < knot).mean() for knot in inner] == pytest.approx(
        [0.25, 0.5, 0.75], abs=0.02
    )


@pytest.mark.parametrize("terms", ["{}:smoker + smoker", "{} + stage - 1", "{}:crp + crp:stage"])
def test_a_spline_beside_its_margin_fits_the_pooled_curve(terms):
    formula = "cost ~ " + terms.format("bs(age, knots=[55])")
    expected = fit(formula, ROWS).fittedvalues.values
    assert load_estimator(model(formula)).predict(ROWS) == pytest.approx(expected, abs=1e-5)


def test_the_spline_basis_is_scipys_also_beyond_its_knots():
    knots, x = [0, 1, 2.5, 4], np.linspace(-2, 6, 33)
    expected = BSpline.design_matrix(x, np.pad(knots, 3, mode="edge"), 3, extrapolate=True)
    assert spline_basis(x, knots) == pytest.approx(expected.toarray()[:, 1:])


def test_an_analysis_without_a_formula_agrees_on_its_levels_too():
    keys = {"label": "cost", "loss": "squared", "standard_errors": True, "missing": "drop"}
    result = analysis(
        TABLES, ignore=["patient", "relapse", "visits", "years"], site_effect=True, **keys
    )
    assert_equal(result, fit("cost ~ age + bmi + crp + grade + smoker + stage + site", ROWS))


def test_a_site_without_rows_for_a_model_passes_it_on_and_is_named():
    tables = TABLES | {"south": TABLES["south"].assign(bmi=np.nan)}
    result = model("cost ~ bmi + site", tables, at="south")
    assert_equal(result, fit("cost ~ bmi + site", ROWS.query("site != 'south'")))
    assert result.study.doubts == ["south adds no rows, as 120 have gaps"]


def test_the_penalty_stays_that_of_the_whole_network_when_a_site_has_no_rows():
    keys = {"formula": "cost ~ age", "loss": "squared", "subset": "site != 'west'"}
    two = {site: TABLES[site] for site in ("north", "south")}
    weights = analysis(TABLES, l2=2000, **keys).weights
    assert weights == pytest.approx(analysis(two, l2=3000, **keys).weights, abs=1e-5)


def test_every_agent_gets_the_networks_rows_and_scores():
    results = simulated(
        TABLES, data={"formula": "cost ~ bmi", "holdout": 0.25}, model={"loss": "squared"}
    )
    totals = results["hub"].study.totals
    assert all(each.study.totals == totals for each in results.values())
    for site, table in TABLES.items():
        assert (totals[site].train, totals[site].test) == (results[site].train, results[site].test)
        assert totals[site].rows_dropped == table.bmi.isna().sum()
        assert totals[site].rows_used + totals[site].test.rows == table.bmi.notna().sum()


def changed(**columns):
    return TABLES | {"south": TABLES["south"].assign(**columns)}


@pytest.mark.parametrize(
    ("formula", "tables", "public", "private"),
    [
        ("cost ~ agee", TABLES, "north, south, west: its table has no column 'agee'", "'age'?"),
        ("cost ~ patient", TABLES, "looks like an identifier", "list them under categories"),
        ("cost ~ C(crp)", TABLES, "looks like an identifier", "list them under categories"),
        ("cost ~ log(crp)", changed(crp=[2.0] * 119 + [-7]), "south: log(crp) is undefined", "-7"),
        ("cost ~ age", changed(age=[50] * 119 + ["Bob"]), "numbers and some text", "row 120"),
        ("cost ~ stage", changed(stage=1), "text at north, west, but numbers at south", "derive"),
        ("cost ~ C(stage, ref='V')", TABLES, "no row has that level", "choose from 'I'"),
        ("cost ~ bs(age, df=4):smoker", TABLES, "add smoker as a term", "outer knots"),
        ("cost ~ bs(age, df=4) - 1", TABLES, "keep the intercept", "outer knots"),
        ("smoker ~ age", TABLES, "holds text where numbers are needed", "is not a number"),
    ],
)
def test_a_failure_is_named_and_quotes_a_cell_only_at_its_own_site(
    formula, tables, public, private
):
    analyses = {"bad": {"formula": formula}, "good": {"formula": "cost ~ bmi"}}
    results = simulated(tables, analyses=analyses, model={"loss": "squared"})
    hub, south = results["hub"], results["south"]
    assert (hub.status, hub.exit_code, hub.analyses["good"].status) == ("failed", 2, "converged")
    assert public in hub.analyses["bad"].reason and private in south.analyses["bad"].reason
    assert not any(cell in hub.model_dump_json() + hub.reason for cell in ("-7", "Bob", "P1-"))


def test_a_level_without_its_quotes_is_not_blamed_on_the_table():
    result = model("cost ~ age", subset="stage == III")
    assert "no column 'III'; if it is a level, put it in quotes" in result.reason


def test_a_response_of_amounts_is_not_sent_as_classes():
    result = analysis(TABLES, formula="cost ~ age")
    assert 'set loss = "squared"' in result.reason and str(ROWS.cost[0]) not in result.reason


def test_classes_that_the_sites_code_apart_are_named():
    result = analysis(changed(relapse=[0, 1] * 60), formula="relapse ~ age")
    assert result.status == "failed" and "'0', '1' at south" in result.reason


@pytest.mark.parametrize(
    ("formula", "tables"),
    [
        ("cost ~ stage", changed(stage=["I"] * 119 + ["rare"])),
        ("cost ~ bs(age, df=23) * smoker", TABLES),
    ],
)
def test_a_site_refuses_what_is_below_its_minimum_count(formula, tables):
    result = model(formula, tables, min_counts={"south": 3})
    assert result.reason == "south: it refuses, as the analysis is below its minimum count of rows"


@pytest.mark.parametrize(
    ("keys", "tables", "doubt"),
    [
        ({"formula": "cost ~ crp"}, changed(crp=TABLES["south"].crp * 1000), "different units"),
        (
            {"formula": "cost ~ n"},
            {s: t.assign(n=range(120)) for s, t in TABLES.items()},
            "counts the rows",
        ),
        (
            {"formula": "cost ~ age", "subset": "stage != 'IIII'"},
            TABLES,
            "'IIII', which no site has",
        ),
        ({"formula": "cost ~ age + stage", "subset": "stage == 'I'"}, TABLES, "has one level"),
        ({"formula": "cost ~ I(stage in ['I', 'IIl'])"}, TABLES, "'IIl', which no site has"),
        ({"formula": "I(stage in ['I', 'IIl']) ~ age"}, TABLES, "'IIl', which no site has"),
        (
            {"formula": "cost ~ age", "subset": "site != 'wets'"},
            TABLES,
            "'wets', which no site has",
        ),
        (
            {"formula": "cost ~ I(smoker == 'yes') + I(relapse == 'yes')"},
            changed(smoker=["Y", "N"] * 60),
            "smoker is compared with 'yes', which is rare or spelled otherwise at south",
        ),
        (
            {"formula": "cost ~ age"},
            TABLES | {"south": TABLES["south"][:1]},
            "south has too few rows for the counts and scores, but the model has them",
        ),
    ],
)
def test_a_model_has_the_doubts_about_its_columns(keys, tables, doubt):
    assert doubt in " ".join(analysis(tables, loss="squared", **keys).study.doubts)


def test_predict_and_the_estimator_take_raw_rows(tmp_path, capsys):
    formula = "relapse ~ age * C(stage, ref='II') + log(crp) + bmi + site"
    path = write(tmp_path, TABLES, analyses={"it": {"formula": formula, "l2": 0}})
    assert main(["simulate", str(path), "--out", str(tmp_path / "out")]) == 0
    fitted = fit(formula.replace(", ref='II'", ""), ROWS, "logistic")
    new = ROWS.query("site == 'west'").drop(columns="site")
    new.to_csv(tmp_path / "new.csv", index=False)
    words = "predict", tmp_path / "out/it", tmp_path / "new.csv", "--out", tmp_path / "p.csv"
    assert main([*map(str, words), "--site", "west"]) == 0
    expected = fitted.fittedvalues.reindex(new.index).values
    found = pd.read_csv(tmp_path / "p.csv").probability_yes.values
    assert found == pytest.approx(expected, abs=1e-6, nan_ok=True)
    assert "accuracy" in capsys.readouterr().err
    estimator, complete = p2pagent.load_estimator(tmp_path / "out/it"), ROWS.dropna()
    assert estimator.predict_proba(complete)[:, 1] == pytest.approx(
        fitted.fittedvalues.values, abs=1e-6
    )
    with pytest.raises(ValueError, match="'IV' is not one of the levels"):
        estimator.predict(complete.assign(stage="IV"))


def test_a_subset_that_one_site_spells_otherwise_is_named_under_the_table():
    tables = clinics()
    tables["south"]["smoker"] = tables["south"].smoker.str[0]
    result = analysis(tables, formula="relapse ~ age", subset="smoker != 'yes' and site != 'west'")
    table = CoefficientTable(result)
    assert "with 'yes', which is rare or spelled otherwise at south" in table.csv().decode()
    assert "with 'west'" not in table.text()
    assert "A penalty shrinks the estimates" in table.text()


def test_a_model_of_one_row_is_refused():
    result = analysis(
        clinics(), formula="cost ~ age", loss="squared", subset="patient == 'P0-0003'"
    )
    assert (result.status, result.weights) == ("failed", [])


def test_a_site_that_derives_a_column_is_reminded_when_it_predicts():
    agents = {"north": {"derive": {"crp": "crp * 10"}}}
    result = analysis(clinics(), "north", agents=agents, formula="relapse ~ crp")
    with pytest.warns(UserWarning, match="must hold the derived values"):
        load_estimator(result)


def test_matrices_with_other_columns_are_named(tmp_path):
    for site, last in (("north", 2), ("south", 3)):
        (tmp_path / f"{site}.svm").write_text(f"1 1:1 {last}:2\n2 1:3 {last}:1\n")
    agents = {site: {"data": str(tmp_path / f"{site}.svm")} for site in ("north", "south")}
    network = keys_of(agents, agents, model={"loss": "squared", "validation": "pooled"})
    assert "differ (2 at north, 3 at south)" in simulate(network)["hub"].reason
