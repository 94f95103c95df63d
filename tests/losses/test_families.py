import numpy as np
import pytest
from sklearn.linear_model import Ridge

import p2pagent
from p2pagent.cli import main
from p2pagent.losses.families import FAMILIES, Family, default_loss
from p2pagent.losses.links import IdentityLink
from p2pagent.losses.loss import Squared
from p2pagent.losses.metrics import of_numbers


class Negated(Squared):
    """Least squares on the negated targets: a loss that no other file knows."""

    is_shift_invariant = False

    def evaluate(self, scores, targets):
        return super().evaluate(scores, -targets)

    def precise_slopes(self, scores, targets):
        return super().precise_slopes(scores, -targets)


def test_a_new_loss_is_one_class_and_one_entry(monkeypatch, tmp_path, capsys):
    family = Family(lambda classes: Negated(), IdentityLink(), range(1), of_numbers, "Ridge")
    monkeypatch.setitem(FAMILIES, "negated", family)
    rows, targets = np.random.default_rng(0).standard_normal((30, 1)), np.arange(30.0)
    network = {"model": {"loss": "negated"}, "agents": {"a": {}}}
    assert p2pagent.simulate(network, {"a": (rows, targets)}, out=tmp_path)["a"].exit_code == 0
    expected = Ridge().fit(rows, -targets).predict([[2.0]])
    assert p2pagent.load_estimator(tmp_path).predict([[2.0]]) == pytest.approx(expected, abs=1e-5)
    (tmp_path / "new.csv").write_text("x0\n2\n")
    assert main(["predict", str(tmp_path), str(tmp_path / "new.csv")]) == 0
    assert float(capsys.readouterr().out.split(",")[-1]) == pytest.approx(expected[0], abs=1e-5)


def test_the_default_loss_follows_the_number_of_classes():
    assert list(map(default_loss, range(4))) == ["squared", "logistic", "logistic", "softmax"]
