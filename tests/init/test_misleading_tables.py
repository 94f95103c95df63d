"""Tables that could give a wrong model: `init` gets them right, or names the cause.

Where it offers a flag, that flag gives statsmodels' fit of what the rows mean.
"""

import shlex
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from statsmodels.formula.api import glm
from statsmodels.genmod import families

import p2pagent
from p2pagent.cli import main
from p2pagent.config import load_network

pytestmark = pytest.mark.slow

ROWS = 160
SEXES, SWAPPED = {1: "female", 2: "male"}, {1: "male", 2: "female"}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def init(capsys):
    def run(data, flags="", code=0):
        shutil.rmtree("s", ignore_errors=True)
        words = shlex.split(f"init s --label y --standard-errors --data {data} {flags}")
        assert main(words) == code, capsys.readouterr()
        said = capsys.readouterr()
        return said.err if code else said.out

    return run


def patients(**choices):
    random = np.random.default_rng(0)
    table = pd.DataFrame({"age": random.integers(30, 80, ROWS), "y": random.integers(0, 2, ROWS)})
    return table.assign(**{name: random.choice(each, ROWS) for name, each in choices.items()})


def halves(table):
    return table[: ROWS // 2].copy(), table[ROWS // 2 :].copy()


def save(*tables, suffix="csv", labels=()):
    """As a.csv, b.csv and so on. Those with value labels are SPSS files."""
    files = []
    for at, table in enumerate(tables):
        files.append(f"{'abc'[at]}.{'sav' if at < len(labels) else suffix}")
        if at < len(labels):
            pyreadstat.write_sav(table, files[-1], variable_value_labels=labels[at])
        else:
            getattr(table, f"to_{suffix}")(files[-1], index=False)
    return " ".join(files)


def fitted():
    return next(iter(p2pagent.simulate("s/network.toml").values()))


def assert_fits(formula, table, family=families.Binomial, **terms):
    result, pooled = fitted(), glm(formula, table, family=family(), **terms).fit(tol=1e-12)
    names = pooled.params.index.str.replace(r"\[T\.(.*)\]", r"=\1", regex=True)
    ours = dict(zip(result.features, result.weights, strict=True), Intercept=result.intercept)
    assert result.status == "converged" and result.inference.rows == pooled.nobs
    assert ours == pytest.approx(dict(zip(names, pooled.params, strict=True)), abs=1e-6)
    return result


def checks(said):
    return [line.split(maxsplit=1)[1] for line in said.splitlines() if line.startswith("  check")]


def last_flag(line):
    return line[line.rindex("--") :].strip()


@pytest.mark.parametrize("column", ["sex", "y"])
def test_value_labels_that_conflict_are_refused_beside_bare_codes(init, column):
    table = patients(**{column: [1, 2]})
    labels = [{column: SEXES}, {column: SWAPPED}]
    said = init(save(table, table, table, labels=labels), code=2)
    assert f"in column '{column}', 'male' is 2 at a, but 1 at b, and c has 1, 2 without" in said
    assert "--" not in said


def test_conflicting_labels_are_refused_where_the_user_goes_by_the_numbers(init):
    files = save(*halves(patients(y=[1, 2])), labels=[{"y": SEXES}, {"y": SWAPPED}])
    assert "'male' is 2 at a, but 1 at b" in init(files, "--classes 1 2", code=2)


def test_a_scale_that_one_site_has_reversed_is_refused(init):
    labels = [{"pain": {1: "none", 5: "worst"}}, {"pain": {1: "worst", 5: "none"}}]
    said = init(save(*halves(patients(pain=range(1, 6))), labels=labels), code=2)
    assert "'worst' is 5 at a, but 1 at b" in said


def test_an_unlabeled_code_does_not_cost_the_others_their_labels(init):
    a, b = halves(patients(sex=[1, 2]))
    b.loc[b.index[:4], "sex"] = 9
    files = save(a, b, labels=[{"sex": SEXES}, {"sex": SWAPPED}])
    init(files, last_flag(init(files, code=2)))
    meant = pd.concat([a.assign(sex=a.sex.map(SEXES)), b.assign(sex=b.sex.map(SWAPPED))])
    assert_fits("y ~ age + sex", meant)


@pytest.mark.parametrize("split", [False, True])
def test_a_value_label_such_as_refused_makes_a_gap_in_its_column_alone(init, split):
    table = patients(drinks=[*range(12), 77, 88])
    labels = [{"drinks": {0: "Not at all", 77: "Refused", 88: "Don't know"}}]
    said = init(save(*([table] if split else halves(table)), labels=labels))
    assert "make gaps of 77 'Refused', 88 \"Don't know\"" in said and (table.age == 77).any()
    assert_fits("y ~ age + drinks", table[table.drinks < 77])


def test_a_gap_label_amid_another_sites_values_is_only_pointed_out(init):
    files = save(*halves(patients()), labels=[{"age": {60: "Refused"}}])
    (line,) = checks(init(files))
    assert "'age' has 60 'Refused' among its values" in line


@pytest.mark.parametrize(
    ("column", "ours", "theirs", "remark"),
    [
        ("sex", [0, 1], [1, 2], "'sex' has 1, 2 at c, but 0, 1 at a;"),
        ("sex", ["F", "M"], ["female", "male"], "at c, but 'F', 'M' at a, so they share none"),
        ("smoked", ["never", "ex"], ["never", "former"], "'smoked' has 'former', 'never' at c"),
        ("glucose", np.arange(4, 8, 0.1), np.arange(4, 8, 0.1) * 18, " at c, but 5"),
        ("y", np.arange(2500.5, 4000), np.arange(2.5, 4, 0.01), "'y' is mostly 2."),
    ],
)
@pytest.mark.parametrize("split", [False, True])
def test_a_site_with_other_codes_or_units_is_named(init, column, ours, theirs, remark, split):
    tables = [*halves(patients(**{column: ours})), patients(**{column: theirs})]
    together = pd.concat(each.assign(site=name) for name, each in zip("abc", tables, strict=True))
    (line,) = checks(init(f"{save(together)} --split-by site" if split else save(*tables)))
    assert remark in line


@pytest.mark.parametrize(("ours", "theirs"), [([0, 1], [1, 2]), (["N", "Y"], ["no", "yes"])])
def test_two_codings_of_a_binary_label_are_refused(init, ours, theirs):
    said = init(save(patients(y=ours), patients(y=theirs)), code=2)
    assert " at b, but " in said and "code the labels alike" in said


@pytest.mark.parametrize("split", [False, True])
@pytest.mark.parametrize(
    ("levels", "flags"),
    [(["345.1", "345.10", "428.0"], "--categorical k"), (["AA", "Aa", "aa", "untyped"], "")],
)
def test_levels_that_differ_in_their_last_zero_or_in_case_stay_apart(init, levels, flags, split):
    table = patients(k=levels)
    init(save(*([table] if split else halves(table))), flags)
    result = assert_fits("y ~ age + k", table)
    assert main(["simulate", "s/network.toml", "--out", "out"]) == 0
    chances = p2pagent.load_estimator("out").decision_function(table.drop(columns="y"))
    by_level = dict(zip(result.features, result.weights, strict=True))
    scores = table.age * by_level["age"] + [by_level.get(f"k={k}", 0) for k in table.k]
    np.testing.assert_allclose(chances, scores + result.intercept, atol=1e-5)


def test_levels_that_are_merged_are_named_with_the_flag_that_keeps_them_apart(init):
    table = patients(unit=["MW", "mW", "kW"])
    files = save(*halves(table))
    (line,) = checks(init(files))
    assert "'MW'" in line and "'mW'" in line and "are one level" in line
    init(files, last_flag(line))
    assert load_network("s/network.toml").data.categories == {"unit": ("kW", "MW", "mW")}


def test_two_codes_with_one_value_label_are_named(init):
    labels = [{"cause": {1: "heart", 2: "other", 3: "other"}}]
    (line,) = checks(init(save(patients(cause=[1, 2, 3]), labels=labels)))
    assert "'other' (2)" in line and "'other' (3)" in line


def test_labels_that_differ_only_as_genotypes_do_are_not_one_class(init):
    assert "differ only in case" in init(save(patients(y=["AA", "Aa", "aa", "x"])), code=2)


@pytest.mark.parametrize("split", [False, True])
def test_the_text_na_is_a_level_where_the_format_has_nulls(init, split):
    table = patients(region=[*["AS", "EU"] * 3, "NA", None])
    files = save(*([table] if split else halves(table)), suffix="parquet")
    (line,) = checks(init(files))
    assert_fits("y ~ age + region", table)
    init(files, last_flag(line))
    assert_fits("y ~ age + region", table[table.region != "NA"])


def test_na_among_such_codes_in_text_is_pointed_out(init):
    (line,) = checks(init(save(patients(region=["AS", "EU", "NA"]))))
    assert "'NA' counts as a gap; if it is a level" in line


def test_a_raw_exposure_is_pointed_out_and_its_flag_gives_the_rates(init, caplog):
    table = patients(years=np.arange(0.5, 8, 0.25))
    table["y"] = np.random.default_rng(1).poisson(0.7 * table.years)
    files = save(*halves(table))
    (line,) = checks(init(files, "--loss poisson --offset years"))
    assert "give --exposure years instead" in line
    fitted()
    assert 'give exposure = "years" under [data] instead' in caplog.text
    assert not checks(init(files, "--loss poisson --exposure years"))
    result = assert_fits("y ~ age", table, families.Poisson, exposure=table.years)
    assert main(["simulate", "s/network.toml", "--out", "out"]) == 0
    assert main(["predict", "out", "a.csv", "--out", "p.csv"]) == 0
    rates = np.exp(result.intercept + result.weights[0] * table.age)
    np.testing.assert_allclose(pd.read_csv("p.csv").prediction, halves(rates * table.years)[0])


def test_an_exposure_must_be_above_zero_and_of_counts(init):
    files = save(patients(years=[0, 1, 2]))
    assert "column 'years': the exposure is 0" in init(files, "--loss poisson --exposure years", 2)
    assert "add --loss poisson" in init(save(patients(years=[1, 2])), "--exposure years", 2)


@pytest.mark.parametrize("split", [False, True])
def test_features_are_the_only_columns_that_are_read(init, split):
    table = patients(ward=["x", "y"], born=["2024-01-31", "inf"], w=[1, 2])
    a, b = halves(table)
    files = save(table) if split else save(a, b.drop(columns="born").assign(note="?"))
    init(files, "--features ward age --weight w")
    assert_fits("y ~ age + ward", table, var_weights=table.w)
    text = Path("s/network.toml").read_text()
    Path("s/network.toml").write_text(text.replace('["ward", "age"]', '["age"]'))
    assert_fits("y ~ age", table, var_weights=table.w)
    assert "did you mean 'ward'" in init(files, "--features wart", code=2)


def test_the_reference_site_can_be_chosen(init):
    a, b = halves(patients())
    assert "against 'b'" in init(save(a, b), "--reference-site b")
    sites = pd.Categorical(["a"] * len(a) + ["b"] * len(b), ["b", "a"])
    assert assert_fits("y ~ age + site", patients().assign(site=sites)).sites == ["b", "a"]
    assert "data.reference_site: found 'z'" in init("a.csv b.csv", "--reference-site z", code=2)


def test_a_missing_code_is_offered_for_its_column_alone_if_another_has_that_value(init):
    table = patients(drinks=[*range(12), 77, 99], stage=["I", "II", "unknown"])
    table["bmi"] = ["unknown", *np.linspace(18, 35, ROWS - 1).round(1)[::-1]]
    files = save(table)
    flag = init(files, code=2).splitlines()[-1].removeprefix("To go on, add: ")
    (line,) = checks(init(files, flag))
    assert (flag, last_flag(line)) == (
        "--missing-codes bmi=unknown",
        "--missing-codes drinks=77,99",
    )
    init(files, f"{flag} {last_flag(line)}")
    meant = table[1:].astype({"bmi": float})
    assert_fits("y ~ age + drinks + stage + bmi", meant[meant.drinks < 77])


def test_missing_codes_for_a_column_that_is_not_there_are_refused(init):
    assert "did you mean 'age'" in init(save(patients()), "--missing-codes agee=99", code=2)


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        (["<5"] * 9 + [*range(5, 30)], "lie below a limit"),
        (["<5"] * 60 + [*range(5, 30), ">200", "<LOD"], "lie below or above a limit"),
        (["trace", *range(5, 30)], "most cells are numbers, but not 'trace'"),
        ([f"${n}" for n in range(1000, 9000)], "numbers with a unit or a sign of currency, '$'"),
        ([f"{n / 10} mg" for n in range(1000)], "numbers with a unit or a sign of currency, 'mg'"),
    ],
)
def test_no_flag_is_offered_that_would_drop_amounts(init, cells, cause):
    said = init(save(*halves(patients(k=cells))), code=2)
    assert cause in said and "To go on" not in said and "identifier" not in said


def test_no_flag_is_offered_that_would_drop_a_column_with_two_names_or_codings(init):
    assert "To go on" not in init(save(patients(bmi=[1, 2]), patients(BMI_kg=[1, 2])), code=2)
    assert "To go on" not in init(save(patients(sex=[1, 2]), patients(sex=["f", "m"])), code=2)


def test_one_long_value_does_not_make_a_category_free_text(init):
    table = patients(race=["WHITE", "BLACK OR AFRICAN AMERICAN"])
    table.loc[3, "race"] = "AMERICAN INDIAN OR ALASKA NATIVE"
    said = init(save(table), code=2)
    assert said.endswith("To go on, add: --categorical race\n") and "ALASKA" not in said


def test_amounts_that_all_differ_by_chance_are_no_identifier(init):
    grams = np.random.default_rng(0).permutation(np.arange(1500, 4500))[:60]
    assert not checks(init(save(patients()[:60].assign(grams=grams))))


def test_each_file_may_have_its_own_decimal_mark(init):
    table = patients(grams=range(1500, 4500), bmi=np.arange(18.5, 35))
    a, b = halves(table)
    b["grams"], b["bmi"] = b.grams.map("{:,}".format).str.replace(",", "."), b.bmi.round()
    a.to_csv("a.csv", index=False)
    b.astype({"bmi": int}).to_csv("b.csv", index=False, sep=";")
    said = init("a.csv b.csv", code=2)
    assert last_flag(said) == "--decimal 'b.csv=,'"
    init("a.csv b.csv", last_flag(said))
    assert_fits("y ~ age + grams + bmi", pd.concat([a, b.assign(grams=table.grams)]))
    assert "'grams' is mostly" in init("a.csv b.csv", "--decimal .")


def test_the_column_whose_gaps_remove_a_class_is_named(init):
    table = patients(y=[1, 1, 1, 0], days=range(300))
    said = init(save(*halves(table.assign(days=table.days.where(table.y == 1)))), code=2)
    assert "every row labeled '0' has a gap, in 'days'" in said
    init("a.csv b.csv", last_flag(said))
    assert_fits("y ~ age", table)


def test_the_advice_for_shares_of_trials_keeps_the_shares(init):
    table = patients(y=np.arange(11) / 10, n=[10, 20])
    said = init(save(table), "--loss logistic --weight n", code=2)
    assert "--trials" in said and "--label-groups" not in said
    successes = table.y * table.n
    twice = [table.assign(y=1, n=successes), table.assign(y=0, n=(table.n - successes).round())]
    init(save(pd.concat(twice)), "--weight n")
    result = fitted()
    pooled = glm("y ~ age", table, family=families.Binomial(), var_weights=table.n).fit()
    ours = result.weights[0], result.inference.covariance[0][0] ** 0.5
    assert ours == pytest.approx((pooled.params.age, pooled.bse.age), rel=1e-5)


def by_hand(model="classes = [0, 1]", data=""):
    Path("s").mkdir(exist_ok=True)
    agents = (
        f'[agents.{name}]\naddress = "127.0.0.1:0"\ndata = "../{name}.sav"\n' for name in "ab"
    )
    Path("s/network.toml").write_text(
        f'edges = [["a", "b"]]\n[data]\nlabel = "y"\n{data}\n'
        f"[model]\n{model}\nl2 = 0\nstandard_errors = true\n{''.join(agents)}"
    )


@pytest.mark.parametrize("command", ["simulate", "run"])
@pytest.mark.parametrize(
    ("column", "data"), [("y", ""), ("sex", ""), ("sex", "categories.sex = [0, 1]")]
)
def test_value_labels_that_conflict_are_refused_without_init(capsys, command, column, data):
    labels = [{column: {0: "no", 1: "yes"}}, {column: {0: "yes", 1: "no"}}]
    save(*halves(patients(sex=[0, 1])), labels=labels)
    by_hand(data=data)
    assert main([command, "s/network.toml"]) == 2
    said = capsys.readouterr().err
    assert f"in column '{column}', " in said and " at a, but " in said


def test_value_labels_that_are_listed_may_have_other_numbers():
    table = patients()
    a, b = halves(table)
    save(a, b.assign(y=1 - b.y), labels=[{"y": {0: "no", 1: "yes"}}, {"y": {0: "yes", 1: "no"}}])
    by_hand('classes = ["no", "yes"]')
    assert_fits("y ~ age", table)


@pytest.mark.parametrize("label", ["Refused", "Keine Angabe"])
def test_a_labeled_gap_that_is_not_declared_brings_a_warning_wherever_it_is_read(caplog, label):
    table = patients(drinks=[*range(12), 77])
    save(*halves(table), labels=[{"drinks": {77: label}}] * 2)
    by_hand()
    assert main(["simulate", "s/network.toml"]) == 0
    assert f"b.sav: column 'drinks' has 77 '{label}'" in caplog.text
    advice = caplog.messages[0].rpartition("give ")[2].removesuffix(" under [data]")
    caplog.clear()
    save(table[table.drinks == 77][:1], labels=[{"drinks": {77: label}}])
    assert main(["predict", "results", "a.sav"]) == 0
    assert f"a.sav: column 'drinks' has 77 '{label}'" in caplog.text
    caplog.clear()
    save(*halves(table), labels=[{"drinks": {77: label}}] * 2)
    by_hand(data=f'missing = "drop"\n{advice}')
    assert_fits("y ~ age + drinks", table[table.drinks < 77])
    assert not caplog.text


@pytest.mark.parametrize(
    ("code", "label"), [(97, None), (97, "Keine Angabe"), (88, "None"), (120, "Sans réponse")]
)
def test_a_code_far_outside_its_column_is_named_with_its_label(init, code, label):
    table = patients(income=[*range(10, 60), *[code] * 4])
    labels = [{"income": {code: label}}] * 2 if label else ()
    files = save(*halves(table), labels=labels)
    (line,) = checks(init(files))
    assert not label or (f"{code} '{label}'" in line and "recode it" in line)
    init(files, last_flag(line))
    assert_fits("y ~ age + income", table[table.income != code])


def test_the_labeled_ends_of_a_scale_bring_no_line(init, caplog):
    labels = [{"pain": {0: "none", 10: "worst"}, "years": {88: "88 or older"}}] * 2
    table = patients(pain=[*range(7), 10], years=range(60, 89))
    assert not checks(init(save(*halves(table), labels=labels)))
    assert fitted().status == "converged" and not caplog.text


@pytest.mark.parametrize(("code", "lines"), [(2, 1), (1, 0)])
def test_a_site_whose_only_code_no_other_has_is_named(init, code, lines):
    found = checks(init(save(*halves(patients(sex=[0, 1])), patients(sex=[code]))))
    assert [line[:30] for line in found] == ["'sex' is 2 in every row at c, "] * lines


@pytest.mark.parametrize("label", [None, "Refused", "Keine Angabe"])
def test_an_unknown_outcome_is_not_grouped_with_the_events(init, label):
    table = patients(y=[0, 0, 1, 1, 9])
    labels = [{"y": {0: "No", 1: "Yes", 9: label}}] * 2 if label else ()
    files = save(*halves(table), labels=labels)
    said = init(files, code=2)
    assert last_flag(said) == "--missing-codes y=9" and "--label-groups" not in said
    assert not checks(init(files, last_flag(said)))
    assert_fits("y ~ age", table[table.y < 9])


@pytest.mark.parametrize("word", ["ND", "BLQ", "undetectable", "below LOD", "90+"])
def test_words_for_a_limit_are_not_offered_as_gaps(init, word):
    said = init(save(patients(k=[word] * 3 + [*range(5, 30)])), code=2)
    assert f"lie {'above' if word == '90+' else 'below'} a limit" in said and "--" not in said


def test_an_unknown_word_is_offered_as_a_gap_only_on_a_condition(init):
    assert "only if that means unknown" in init(save(patients(k=["Spur", *range(30)])), code=2)


@pytest.mark.parametrize("counts", [range(10), range(12)])
def test_a_code_that_is_a_count_at_another_site_is_not_made_a_gap(init, counts):
    a, b = patients(n=counts), patients(n=[*range(8), 9])
    (line,) = checks(init(save(a, b, labels=[{}, {"n": {9: "Refused"}}])))
    assert "empty those cells at b" in line and "--" not in line
    b["n"] = b.n.where(b.n < 9)
    assert not checks(init(save(a, b, labels=[{}, {"n": {9: "Refused"}}])))
    assert_fits("y ~ age + n", pd.concat([a, b]))


@pytest.mark.parametrize("kind", [int, float])
def test_sites_that_are_numbers_match_by_value(init, kind):
    table = patients(site=[1, 2, 3])
    init(save(table.astype({"site": kind})), "--split-by site --reference-site 2")
    assert main(["simulate", "s/network.toml"]) == 0
    pooled = glm("y ~ age + C(site)", table, family=families.Binomial()).fit().fittedvalues
    for new in (table, table.astype(float)):
        chances = p2pagent.load_estimator("results").predict_proba(new)[:, 1]
        np.testing.assert_allclose(chances, pooled, atol=1e-5)
        assert main(["predict", "results", save(new), "--out", "p.csv"]) == 0
        np.testing.assert_allclose(pd.read_csv("p.csv").probability_1, pooled, atol=1e-5)


def test_the_reference_site_may_be_spelled_as_in_the_table(init):
    init(save(patients(site=["North", "St Mary"])), "--split-by site --reference-site 'St Mary'")
    assert fitted().sites == ["St-Mary", "North"]


def test_codes_in_place_of_value_labels_are_not_offered_as_new_levels(init, capsys):
    table = patients(sex=[1, 2])
    init(save(table, labels=[{"sex": SEXES}]))
    assert main(["simulate", "s/network.toml"]) == 0
    assert main(["predict", "results", save(table)]) == 2
    said = capsys.readouterr().err
    assert "the label that it stands for" in said and "data.categories" not in said


def test_a_missing_code_that_matches_no_cell_is_named(init):
    table = patients(x=[-99.9, *np.arange(4, 8, 0.5)])
    table.to_csv("a.csv", index=False, sep=";", decimal=",")
    lines = checks(init("a.csv", "--missing-codes x=-99,9"))
    assert any("-99 matches no cell of 'x'; a comma" in line for line in lines)
    assert "777 matches no cell" in init("a.csv", "--missing-values 777")
    assert not checks(init("a.csv", "--missing-codes x=-99.9"))
    assert_fits("y ~ age + x", table[table.x > 0])


def test_the_table_says_how_many_observations_the_weights_stand_for(init, capsys):
    table = patients(w=range(5, 40))
    init(save(table), "--weight w")
    assert main(["simulate", "s/network.toml"]) == main(["coefficients", "results"]) == 0
    assert f"the {ROWS} rows count as {table.w.sum():,} observations" in capsys.readouterr().out
