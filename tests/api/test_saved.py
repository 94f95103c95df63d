import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression, Ridge

from p2pagent.api.prediction import predict
from p2pagent.api.saved import load_estimator, read_result
from p2pagent.errors import InputError
from p2pagent.results.storage import write_result
from tests.api.saved_results import result

ROWS = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 2)), columns=["a", "b"])


@pytest.mark.parametrize("classes", [["ill", "well"], ["well", "ill"], [1, -1], [2, 10, 0]])
def test_a_saved_classifier_is_the_one_that_scikit_learn_fits(tmp_path, classes):
    labels = np.array(classes)[(ROWS["a"] + ROWS["b"]).rank().astype(int) * len(classes) // 61]
    fitted = LogisticRegression().fit(ROWS, labels)
    order = [list(fitted.classes_).index(label) for label in classes]
    if len(classes) == 2:
        sign = 1 if order == [0, 1] else -1
        loss, weights, intercept = "logistic", sign * fitted.coef_[0], sign * fitted.intercept_[0]
    else:
        loss, weights, intercept = "softmax", fitted.coef_[order], fitted.intercept_[order]
    saved = result(
        loss=loss, classes=classes, weights=weights.tolist(), intercept=intercept.tolist()
    )
    loaded = load_estimator(write_result(tmp_path, saved))
    assert type(loaded) is LogisticRegression
    for name in ("classes_", "coef_", "intercept_", "feature_names_in_"):
        np.testing.assert_array_equal(getattr(loaded, name), getattr(fitted, name), strict=True)
    np.testing.assert_array_equal(loaded.predict(ROWS), fitted.predict(ROWS))
    ours = predict(saved, ROWS.to_numpy()).probabilities
    np.testing.assert_allclose(ours, fitted.predict_proba(ROWS)[:, order])


def test_softmax_over_two_classes_keeps_its_probabilities():
    saved = result(loss="softmax", weights=[[1, 2], [-3, 0.5]], intercept=[0.25, -1])
    odds = np.exp(ROWS.to_numpy() @ np.transpose(saved.weights) + saved.intercept)
    expected = odds / odds.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(load_estimator(saved).predict_proba(ROWS), expected[:, ::-1])


@pytest.mark.filterwarnings("error")
def test_the_squared_loss_gives_ridge_and_unnamed_features_take_plain_arrays():
    loaded = load_estimator(result(loss="squared", classes=None, features=["x0", "x1"]))
    assert type(loaded) is Ridge
    assert loaded.predict([[3, 1]]).tolist() == [1.5]


def test_columns_in_another_order_are_refused_by_the_estimator():
    with pytest.raises(ValueError, match="same order"):
        load_estimator(result()).predict(ROWS[["b", "a"]])


def test_an_output_folder_gives_its_best_result(tmp_path):
    write_result(tmp_path, result(agent="a0", status="failed"))
    write_result(tmp_path, result(agent="a1", status="limit", error_bound=None))
    write_result(tmp_path, result(agent="a2", status="limit", error_bound=0.1))
    assert read_result(tmp_path).agent == "a2"
    assert read_result(tmp_path / "a0").agent == "a0"
    with pytest.warns(ConvergenceWarning, match="a2 is limit"):
        load_estimator(str(tmp_path))


@pytest.mark.parametrize(
    "fields",
    [
        {"weights": [1.0]},
        {"intercept": [1.0, 2.0]},
        {"classes": None},
        {"loss": "softmax", "weights": [[1.0, 2.0], [3.0]]},
        {"loss": "my.net:make"},
    ],
)
def test_a_result_that_holds_no_linear_model_is_refused(fields):
    with pytest.raises(InputError, match=r"no (logistic model|softmax model|estimator)"):
        load_estimator(result(**fields))
