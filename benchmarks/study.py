"""A study's costs: a description beside reading, a further model, Cox's growth, and masks."""

import argparse
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import tomli_w
from sklearn.datasets import make_classification
from sklearn.linear_model import LogisticRegression

import p2pagent
from benchmarks.errors import BenchmarkError, run_and_exit
from benchmarks.reading import CATEGORIES, least_seconds, tables
from benchmarks.report import markdown
from p2pagent.comm.transport.keys import generate_keys
from p2pagent.data import Columns, Source, read_frame

CLINICS = Path(__file__).parents[1] / "examples/clinics"
MODEL = {"formula": "relapse ~ age + bmi + smoker + stage + site", "standard_errors": True}


def _network(folder: Path, files: dict[str, Path], analyses: dict[str, Any]) -> Path:
    agents = {site: {"data": str(file)} for site, file in files.items()}
    keys = {
        "edges": [["hub", site] for site in files],
        "agents": {"hub": {"address": "127.0.0.1:0", "relay": True}, **agents},
        "analyses": analyses,
    }
    (path := folder / "network.toml").write_text(tomli_w.dumps(keys))
    return path


def _checked(results: dict[str, p2pagent.Result]) -> dict[str, p2pagent.Result]:
    if results["hub"].status != "converged":
        raise BenchmarkError(results["hub"].reason)
    return results


def _descriptions(folder: Path, rows: int) -> list[list[str]]:
    lines = []
    for name, table in tables(rows).items():
        table.to_csv(csv := folder / "site.csv", index=False)
        columns = Columns("label")
        if "id" in table:
            columns = Columns("label", ignore=("id",), categories=CATEGORIES, keeps_gaps=True)
        described = {"describe": [c for c in table if c not in ("id", "label")], "by": "label"}
        network = _network(folder, {"site": csv}, {"table": described})
        tasks = [
            partial(read_frame, Source(csv), columns),
            lambda network=network: _checked(p2pagent.simulate(network)),
        ]
        read, whole = least_seconds(tasks, 2)
        lines.append([name, f"{read:.2f} s", f"{whole:.2f} s, {whole / read:.2f}×"])
    return lines


def _models(folder: Path, count: int) -> tuple[float, int]:
    files = {file.stem: file for file in sorted(CLINICS.glob("*.csv"))}
    network = _network(folder, files, {f"model{at}": MODEL for at in range(count)})
    start = time.perf_counter()
    results = _checked(p2pagent.run(network))
    return time.perf_counter() - start, sum(each.wire.sent.ip_bytes for each in results.values())


def _cox(rows: int) -> list[str]:
    """Ten columns at three sites, with ties and robust errors."""
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.standard_normal((rows, 10)), columns=list("abcdefghij"))
    times = random.exponential(np.exp(-table.to_numpy() @ np.linspace(-0.3, 0.3, 10))).round(3)
    table = table.assign(time=times, event=(random.random(rows) < 0.6) * 1)
    model = {"formula": f"Surv(time, event) ~ {' + '.join('abcdefghij')}", "covariance": "robust"}
    network = {
        "edges": [["hub", "a"], ["hub", "b"]],
        "agents": {"hub": {"address": "127.0.0.1:0"}, "a": {}, "b": {}},
        "analyses": {"cox": model},
    }
    data = {site: table[at::3] for at, site in enumerate(network["agents"])}
    (seconds,) = least_seconds([lambda: _checked(p2pagent.simulate(network, data))], 1)
    return [f"{rows:,}", f"{seconds:.1f} s"]


def _secure(folder: Path, sites: int) -> list[str]:
    """Real processes, each with 200 rows of ten columns, that dial a relay."""
    rows, labels = make_classification(200 * sites, 10, n_redundant=0, random_state=0)
    names = [f"s{at}" for at in range(sites)]
    keys = generate_keys(["hub", *names], folder := folder / f"secure-{sites}")
    agents = {name: {"public_key": key} for name, key in keys.items()}
    agents["hub"] |= {"address": "127.0.0.1:0", "relay": True}
    network = {
        "secure_aggregation": True,
        "edges": [["hub", name] for name in names],
        "model": {"l2": 0, "standard_errors": True},
        "agents": agents,
    }
    (path := folder / "network.toml").write_text(tomli_w.dumps(network))
    start = time.perf_counter()
    data = {name: (rows[at::sites], labels[at::sites]) for at, name in enumerate(names)}
    results = _checked(p2pagent.run(path, data))
    seconds, sent = time.perf_counter() - start, sum(r.wire.sent.ip_bytes for r in results.values())
    pooled = LogisticRegression(C=np.inf, tol=1e-12, solver="newton-cholesky").fit(rows, labels)
    error = np.linalg.norm(results[names[0]].weights - pooled.coef_[0])
    return [f"{sites}", f"{seconds:.1f} s", f"{sent / 1e6:.1f} MB", f"{error:.0e}"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.study", description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    with TemporaryDirectory() as folder:
        lines = _descriptions(Path(folder), parser.parse_args().rows)
        one, eleven = _models(Path(folder), 1), _models(Path(folder), 11)
        secure = [_secure(Path(folder), sites) for sites in (10, 100)]
    print(markdown(["Table", "CPU to read", "To read and describe"], lines))
    seconds, sent = ((many - few) / 10 for few, many in zip(one, eleven, strict=True))
    print(f"\nA further model of the clinics: {seconds:.2f} s and {sent / 1000:.0f} kB\n")
    print(markdown(["Rows of a Cox model", "CPU in all"], [_cox(10**k) for k in (4, 5, 6)]), "\n")
    print(markdown(["Secure sites", "Launch to exit", "Bytes", "Distance"], secure))


if __name__ == "__main__":
    run_and_exit(main)
