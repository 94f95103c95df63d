import csv
import math
import sys
from pathlib import Path

import numpy as np
import pytest

from p2pagent.cli import main
from p2pagent.results.storage import write_result
from tests.api.saved_results import result
from tests.data.samples import sparse_rows, svmlight_text

POWER = {"loss": "tests.api.saved_results:Power", "options": {"exponent": 2}, "classes": None}
USING = "using the result of a0 (converged)\n"


@pytest.fixture
def predict(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(table, *flags, **fields):
        write_result(Path("out"), result(**fields))
        Path("t.csv").write_text(table, encoding="utf-8")
        code = main(["predict", "out", "t.csv", *flags])
        said = capsys.readouterr()
        return code, list(csv.reader(said.out.splitlines())), said.err

    return run


def test_columns_are_matched_by_name_and_extra_ones_are_passed_over(predict):
    code, (header, first, second), said = predict("New\nB;id;A\n0;p;1,5\n\n900;q;0\n")
    assert (code, said) == (0, USING)
    assert header == ["row", "prediction", "probability_well", "probability_ill"]
    assert (first[:2], second) == (["3", "ill"], ["5", "well", "1.0", "0.0"])
    assert float(first[3]) == pytest.approx(1 / (1 + math.exp(-2)))


def test_the_score_counts_the_rows_that_have_a_label(predict):
    code, lines, said = predict("a,b,label\n1,0,\n1,0,ILL\n1,0,well\n0,1,well\n")
    scores = "accuracy 0.6667 on 3 rows\nlog loss 0.7014, AUC 0.75\n"
    assert (code, len(lines), said) == (0, 5, USING + scores)


def test_a_regression_is_scored_by_its_root_mean_squared_error(predict):
    _, lines, said = predict("a;b;label\n1;0;4,5\n0;0;0,5\n", loss="squared", classes=None)
    assert lines == [["row", "prediction"], ["2", "1.5"], ["3", "0.5"]]
    assert said == f"{USING}rmse {math.sqrt(4.5):.4g} on 2 rows\nR² -0.125\n"


def test_an_unknown_label_costs_the_score_but_not_the_predictions(predict):
    code, lines, said = predict("a,b,label\n1,0,\n1,0,other\n")
    assert (code, len(lines)) == (0, 3)
    assert "no score: t.csv, row 3, column 'label'" in said


@pytest.mark.parametrize(
    ("table", "message"), [("a,c\n1,2\n", "no column 'b'"), ("a,b\n1,\n", "row 2, column 'b'")]
)
def test_a_missing_feature_or_cell_is_refused(predict, table, message):
    code, lines, said = predict(table)
    assert (code, lines) == (2, [])
    assert message in said


def test_a_result_that_did_not_converge_gets_a_warning(predict):
    code, _, said = predict("a,b\n1,2\n", status="partial", reason="a3 is missing")
    assert code == 0
    assert "warning: the result of a0 is partial, not converged: a3 is missing" in said


def test_a_label_never_becomes_a_formula(predict):
    _, lines, _ = predict("a,b\n1,0\n0,1\n", classes=[-1, "=1+1"])
    assert [line[1] for line in lines[1:]] == ["'=1+1", "-1"]


def test_out_replaces_earlier_predictions_and_nothing_else(predict):
    assert predict("a,b\n0,1\n", "--out", "p.csv")[:2] == (0, [])
    assert predict("a,b\n1,0\n", "--out", "p.csv")[:2] == (0, [])
    assert "2,ill," in Path("p.csv").read_text()
    assert predict("a,b\n1,0\n", "--out", "t.csv")[0] == 2
    assert Path("t.csv").read_text() == "a,b\n1,0\n"


def test_code_named_in_a_result_is_not_imported_without_the_flag(predict, monkeypatch):
    Path("own_loss.py").write_text("")
    monkeypatch.syspath_prepend(Path.cwd())
    for flags in ([], ["--loss", "other:make"]):
        code, _, said = predict("a,b\n1,0\n", *flags, loss="own_loss:make")
        assert code == 2
        assert "--loss" in said
    assert "own_loss" not in sys.modules


def test_a_users_own_model_gets_its_options_and_standardized_rows(predict):
    scaling = {"feature_means": [1, 2], "feature_scales": [2, 4]}
    _, lines, _ = predict("b,a\n6,11\n", "--loss", POWER["loss"], **POWER, **scaling)
    assert lines[1] == ["2", "9.0"]


def test_a_users_own_classifier_must_give_positions(predict):
    fields = POWER | {"classes": ["well", "ill"]}
    assert predict("a,b\n1,0\n", "--loss", POWER["loss"], **fields)[1][1] == ["2", "ill"]
    assert "positions in classes" in predict("a,b\n2,0\n", "--loss", POWER["loss"], **fields)[2]


def test_a_users_own_model_without_predict_is_refused(predict):
    loss = "tests.api.saved_results:without_predict"
    assert "no predict(weights, rows)" in predict("a,b\n1,0\n", "--loss", loss, loss=loss)[2]


def test_csv_is_not_written_under_a_workbooks_name(predict):
    code, _, said = predict("a,b\n1,0\n", "--out", "p.xlsx")
    assert code == 2 and "--out p.csv" in said
    assert not Path("p.xlsx").exists()


@pytest.mark.parametrize("own", [False, True])
def test_sparse_rows_are_scored_on_the_models_columns_in_its_order(predict, own):
    rows, labels = sparse_rows(width=5000)
    order = np.random.default_rng(0).permutation(5001)[:4500]
    weights = np.sin(order)
    model = {"features": [f"x{at + 1}" for at in order], "weights": weights.tolist()}
    model |= POWER if own else {"loss": "squared", "classes": None}
    flags = ["--loss", POWER["loss"]] if own else []
    code, (_, *lines), _ = predict(svmlight_text(rows, labels), *flags, **model)
    scores = np.column_stack([rows.toarray(), np.zeros(300)])[:, order] @ weights
    assert code == 0
    assert [float(line[1]) for line in lines] == pytest.approx(scores**2 if own else scores + 0.5)


def test_a_flag_leaves_rows_with_gaps_unscored_where_training_refused_them(predict):
    code, lines, said = predict("a,b\n,\n0,9\n\n", "--missing", "drop")
    assert (code, lines[1], lines[2][:2]) == (0, ["2", "", "", ""], ["3", "well"])
    assert "no prediction for 1 of 2 rows, which have gaps: row 2" in said
