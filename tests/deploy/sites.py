"""Small networks on disk, as a user would have them before an export."""

import itertools

import numpy as np
import tomli_w

from p2pagent.cli import main
from p2pagent.comm.transport.keys import generate_keys

L2 = 0.5


def write_network(folder, names=("a0", "a1", "a2"), keys=False, rows=20, agents=None, **sections):
    """A path of agents with a least-squares problem. Returns the network file."""
    folder.mkdir(parents=True, exist_ok=True)
    public = generate_keys(names, folder) if keys else {}
    listing = {}
    for k, name in enumerate(names):
        settings = {"address": f"127.0.0.1:{7100 + k}", "data": f"{name}.csv"}
        settings |= {"public_key": public[name]} if keys else {}
        settings |= (agents or {}).get(name, {})
        listing[name] = {key: value for key, value in settings.items() if value is not None}
        if "data" in listing[name]:
            write_table(folder / listing[name]["data"], seed=k, rows=rows)
    table = {
        "edges": [list(pair) for pair in itertools.pairwise(names)],
        **sections,
        "model": {"loss": "squared", "l2": L2, "intercept": False, **sections.get("model", {})},
        "agents": listing,
    }
    path = folder / "network.toml"
    path.write_text(tomli_w.dumps(table), encoding="utf-8")
    return path


def write_table(path, seed, rows=20):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, _table(seed, rows), delimiter=",", header="x,y,z,label", comments="")
    path.chmod(0o600)


def optimum(count=3):
    table = np.vstack([_table(seed, 20) for seed in range(count)])
    rows, targets = table[:, :-1], table[:, -1]
    return np.linalg.solve(rows.T @ rows + count * L2 * np.eye(3), rows.T @ targets)


def export(platform, network, out, *flags):
    return main(["export", platform, str(network), "--out", str(out), *flags])


def _table(seed, rows):
    return np.random.default_rng(seed).standard_normal((rows, 4))
