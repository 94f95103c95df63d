"""Which keys of the network file neighbors compare, and what they say of a difference."""

import copy
from dataclasses import replace

import pytest

from p2pagent.comm import MismatchError
from p2pagent.config import parse_network
from p2pagent.data import Shard
from p2pagent.init import graphs
from p2pagent.jobs.handshake import LOCAL_KEYS, keys_of, training_settings
from p2pagent.simulation import Conditions
from p2pagent.simulation.training import Simulation
from tests.networks import awkward

AGENTS = {name: {"address": "127.0.0.1:0"} for name in "abc"}
KEYED = {name: agent | {"public_key": 40 * name} for name, agent in AGENTS.items()}
FILE = {"edges": [["a", "b"], ["b", "c"]], "model": {"loss": "poisson", "l2": 0}, "agents": AGENTS}
ROUNDS = {"training.schedule": "rounds"}
OWN = {"model.loss": "my:loss"}
SGD = OWN | {"training.optimizer": "sgd", "training.steps": 5}

# For each key that is compared: other keys that it needs, and a value other than the file's.
COMPARED = {
    "edges": ({}, [["a", "b"], ["a", "c"]]),
    "agents": ({"edges": [], "agents": {"a": {}}}, {"z": {}}),
    "agents.relay": ({}, True),
    "analyses": ({}, {"first": {"describe": True}}),
    "secure_aggregation": ({"agents": KEYED}, True),
    "data.label": ({}, "stroke"),
    "data.formula": ({"data.formula": "y ~ a"}, "y ~ b"),
    "data.subset": ({}, "age > 17"),
    "data.categories": ({"data.categories": {"g": ["AA", "Aa"]}}, {"g": ["Aa", "AA"]}),
    "data.missing": ({}, "drop"),
    "data.missing_values": ({}, ["99"]),
    "data.missing_codes": ({"data.missing_codes": {"x": [9]}}, {"y": [9]}),
    "data.label_groups": (OWN | {"model.classes": ["a", "b"]}, {"a": [1]}),
    "data.weight": ({"data.weight": "w"}, "v"),
    "data.offset": ({"data.offset": "w"}, "v"),
    "data.exposure": ({"data.exposure": "w"}, "v"),
    "data.site_effect": ({}, True),
    "data.reference_site": ({"data.site_effect": True}, "b"),
    "data.trials": ({"model.loss": "logistic", "data.trials": "n"}, "m"),
    "data.cluster": ({"data.cluster": "family"}, "ward"),
    "model.covariance": ({"model.standard_errors": True}, "robust"),
    "model.validation": ({}, "pooled"),
    "data.standardize": ({}, True),
    "data.holdout": ({}, 0.2),
    "model.loss": ({}, "squared"),
    "model.classes": (OWN | {"model.classes": [0, 1]}, [1, 0]),
    "model.l2": ({}, 2.0),
    "model.intercept": ({}, False),
    "model.reduction": ({}, "mean"),
    "model.standard_errors": ({}, True),
    "model.options": (OWN, {"width": 3}),
    "training.schedule": ({}, "rounds"),
    "training.tolerance": ({}, 0.1),
    "training.step_size": (ROUNDS, 0.1),
    "training.penalty": (ROUNDS, 0.1),
    "training.max_iterations": (ROUNDS, 9),
    "training.share_curvature": ({}, False),
    "training.optimizer": (SGD, "adam"),
    "rounds.carry_over": (ROUNDS, True),
    "local_sgd.level": (SGD, 1.0),
    "quantization.quantizer": ({}, "none"),
}


def network_with(keys):
    table = copy.deepcopy(FILE)
    for key, value in keys.items():
        section, _, name = key.partition(".")
        if not name:
            table[section] = value
        else:
            (table["agents"]["b"] if section == "agents" else table.setdefault(section, {}))[
                name
            ] = value
    return parse_network(table)


def settings(keys):
    return training_settings(network_with(keys), ["x"])


def test_every_key_is_either_compared_or_listed_as_local():
    assert sorted(dict(keys_of(network_with({})))) == sorted([*COMPARED, *LOCAL_KEYS])


@pytest.mark.parametrize("key", COMPARED)
def test_a_difference_in_a_compared_key_is_named(key):
    others, value = COMPARED[key]
    with pytest.raises(MismatchError) as caught:
        settings(others).check(settings(others | {key: value}).itemized)
    assert list(caught.value.values) == [key]


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({}, {"data.ignore": ["id"], "data.decimal": ",", "agents.data": "b.csv"}),
        ({}, {"links.timeout_seconds": 5, "training.step_size": 0.5, "training.seed": 3}),
        ({}, {"edges": [["c", "b"], ["b", "a"]], "data.label": "LABEL"}),
        ({"data.missing_values": [-9, "Lost"]}, {"data.missing_values": ["lost", "-9.0"]}),
        ({"data.categories": {"k": [1, "A"]}}, {"data.categories": {"K": [1.0, "a"]}}),
    ],
)
def test_local_keys_and_other_spellings_make_no_difference(ours, theirs):
    assert settings(ours).digest == settings(theirs).digest


def reasons(ours, theirs):
    class Mixed(Simulation):
        def start(self, name, incarnation, *, resume):
            chosen = theirs if name == "a1" else ours
            self._network, self._shards = chosen.network, chosen.shards
            return super().start(name, incarnation, resume=resume)

    results = Mixed(ours.network, ours.shards, Conditions(horizon=100)).run()
    assert [(each.status, each.exit_code) for each in results.values()] == [("failed", 2)] * 2
    return [each.reason for each in results.values()]


def test_sites_that_fit_different_outcomes_both_end_and_show_the_two_labels():
    problems = (awkward(0, graphs.path(2), data={"label": name}) for name in ("death", "stroke"))
    for reason in reasons(*problems):
        assert 'only a0 has data.label = "death"' in reason
        assert 'only a1 has data.label = "stroke"' in reason


def test_a_mismatch_of_columns_names_the_columns():
    ours, theirs = awkward(0, graphs.path(2)), awkward(0, graphs.path(2))
    theirs.shards["a1"] = Shard(
        replace(ours.shards["a1"].train, features=("x0", "bmi", "x2", "X3"))
    )
    for reason in reasons(ours, theirs):
        assert (
            "only a0 has the column 'x1';" in reason and "only a1 has the column 'bmi';" in reason
        )
