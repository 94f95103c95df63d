"""One small table, and the shard that every way of saving it must give."""

import numpy as np

from p2pagent.config import parse_network
from p2pagent.data import load_shard, name_key

CLEAN = """\
age,größe,income,label
34,71.5,52000,sain
51,-80.25,1234,malade
29,64.125,98000.5,guéri
"""
FEATURES = ["age", "größe", "income"]
ROWS = [[34, 71.5, 52000], [51, -80.25, 1234], [29, 64.125, 98000.5]]
CLASSES = ["malade", "sain", "guéri"]
LABELS = ["sain", "malade", "guéri"]
TARGETS = [1, 0, 2]
SQUARED = {"loss": "squared"}


def network_for(path, model=None, agent=None, seed=0, **data):
    return parse_network(
        {
            "data": data,
            "model": model or {"loss": "softmax", "classes": CLASSES},
            "training": {"seed": seed},
            "agents": {"a0": {"data": path, **(agent or {})}},
        }
    )


def save(folder, content, name="t.csv"):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def load(path, model=None, **data):
    return load_shard(network_for(path, model, **data), "a0").train


def assert_is_the_sample(table):
    keys = [name_key(name) for name in table.features]
    assert sorted(keys) == [name_key(name) for name in FEATURES]
    np.testing.assert_array_equal(table.rows[:, np.argsort(keys)], ROWS)
    np.testing.assert_array_equal(table.targets, TARGETS)
