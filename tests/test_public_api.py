import ast
import inspect
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import pytest

import p2pagent

ESTIMATOR = "*, n_agents=4, graph='ring', fit_intercept=True, tol=1e-06"
SIGNATURES = {
    "NetworkClassifier": f"(C=1.0, {ESTIMATOR})",
    "NetworkRegressor": f"(alpha=1.0, {ESTIMATOR})",
    "average": "(network, vectors=None, *, on_event=None)",
    "load_estimator": "(source)",
    "load_network": "(source=None)",
    "read_result": "(path)",
    "run": "(network=None, data=None, *, out=None, fresh=False)",
    "run_agent": "(network, name, data=None, *, out=None, fresh=False, on_event=None, stop=None, "
    "min_count=None)",
    "simulate": "(network=None, data=None, *, out=None, seed=0, delay=0.001, loss=0.0)",
}
RECORDS = ["Average", "Event", "InputError", "Network", "Result"]


def untyped(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def test_the_public_names_and_signatures_are_these():
    assert p2pagent.__all__ == dir(p2pagent) == sorted([*SIGNATURES, *RECORDS])
    assert {name: untyped(getattr(p2pagent, name)) for name in SIGNATURES} == SIGNATURES
    for estimator in (p2pagent.NetworkClassifier, p2pagent.NetworkRegressor):
        assert untyped(estimator.fit) == "(self, X, y, site=None, sample_weight=None)"
    assert [each.name for each in fields(p2pagent.Event)] == ["kind", "text", "neighbor", "warning"]


def test_a_type_checker_sees_the_objects_that_a_program_gets():
    tree = ast.parse(Path(p2pagent.__file__).read_text())
    typed = next(node for node in tree.body if isinstance(node, ast.If))
    seen = {}
    exec(compile(ast.Module(typed.body, []), "typed", "exec"), {}, seen)
    assert seen == {name: getattr(p2pagent, name) for name in p2pagent.__all__}


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="no attribute 'train'"):
        _ = p2pagent.train


def test_the_package_imports_nothing_heavy_and_an_agent_no_scikit_learn():
    program = (
        "import sys, p2pagent\n"
        "assert 'numpy' not in sys.modules\n"
        "p2pagent.run_agent, p2pagent.load_estimator, p2pagent.average\n"
        "heavy = {'sklearn', 'scipy', 'pandas', 'matplotlib', 'rich', 'torch'}\n"
        "assert not heavy & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)


def test_an_agent_leaves_optional_features_unimported_to_stay_within_its_memory():
    program = "import sys, p2pagent.runtime.daemon; print(*sys.modules)"
    imported = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    optional = "data.compatibility", "data.disclosure", "data.matrices", "learning.models.own_loss"
    assert [name for name in optional if f"p2pagent.{name}" in imported] == []


def test_the_manual_names_every_public_name():
    manual = (Path(__file__).parents[1] / "docs/reference/python.md").read_text()
    assert [name for name in p2pagent.__all__ if f"`{name}" not in manual] == []
