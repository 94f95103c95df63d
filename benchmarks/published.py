"""Public tables as they are published, from `init` through `run` to `predict`, with no edit.

Each may take one retry, with the flags that the first message offers. The model must be
scikit-learn's on the rows as pandas codes them.
"""

import argparse
import shlex
import sys
import tomllib
from collections.abc import Sequence
from pathlib import Path
from subprocess import run
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import tomli_w
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression

from benchmarks.errors import BenchmarkError, run_and_exit
from benchmarks.report import markdown, size
from p2pagent import Result, read_result

TABLES = {  # the files, and the flags of the first try
    "heart": ("heart/*", ""),
    "heart, two classes": ("heart/*", "--label-groups 1=1,2,3,4 --categorical 3 7 11 13"),
    "adult": ("adult-train.csv", ""),
    "german": ("german.csv", ""),
    "bank": ("bank-full.csv", ""),
    "a9a": ("a9a", ""),
    "w8a": ("w8a", ""),
}


def _command(*words: object, codes: Sequence[int] = (0,)) -> tuple[int, str]:
    done = run([sys.executable, "-m", "p2pagent", *map(str, words)], capture_output=True, text=True)
    if done.returncode not in codes:
        raise BenchmarkError(
            f"{words[0]} exited with {done.returncode}\n{done.stdout}{done.stderr}"
        )
    return done.returncode, done.stderr


def _coded(files: Sequence[Path], keys: dict) -> tuple[pd.DataFrame, pd.Series]:
    """Only the label, the policy and the choice of coded columns are taken from the network."""
    if "feature_count" in keys:
        rows, labels = load_svmlight_file(files[0], zero_based=False)
        names = [f"x{at + 1}" for at in range(rows.shape[1])]
        return pd.DataFrame(rows.toarray(), columns=names), pd.Series(labels.astype(int))
    options = {"names": keys.get("columns"), "na_values": "?", "skipinitialspace": True}
    table = pd.concat([pd.read_csv(file, **options) for file in files], ignore_index=True)
    table = table.dropna() if keys.get("missing") == "drop" else table
    labels = table.pop(keys["label"])
    for name, members in keys.get("label_groups", {}).items():
        labels = labels.replace(members, int(name))
    categories = list(keys.get("categories", {}))
    gaps = {f"{name}=(missing)": table[name].isna() for name in categories if table[name].hasnans}
    table[categories] = table[categories].convert_dtypes()
    rows = pd.get_dummies(table, prefix_sep="=", columns=categories, drop_first=True)
    return rows.assign(**gaps).astype(float).pipe(lambda each: each.fillna(each.mean())), labels


def _distance(result: Result, rows: pd.DataFrame, labels: pd.Series) -> float:
    fit = LogisticRegression(solver="newton-cholesky", tol=1e-13, max_iter=300).fit(rows, labels)
    ours = pd.DataFrame(np.atleast_2d(result.weights), columns=result.features)
    theirs = pd.DataFrame(fit.coef_, columns=rows.columns)
    weights = ours.sub(theirs, fill_value=0).to_numpy()
    return float(np.linalg.norm(np.append(weights, result.intercept - fit.intercept_)))


def _line(name: str, data: Path, folder: Path) -> list[str]:
    pattern, flags = TABLES[name]
    if not (files := sorted(data.glob(pattern))):
        raise BenchmarkError(f"{data} holds no {pattern}; give the tables' folder with --data")
    init = ["init", folder, "--data", *files, *shlex.split(flags)]
    refused, message = _command(*init, codes=(0, 2))
    retry = message.splitlines()[-1].partition("add: ")[2] if refused else ""
    if refused:
        _command(*init, *shlex.split(retry))
    keys = tomllib.loads((network := folder / "network.toml").read_text())
    for agent in keys["agents"].values():
        agent["address"] = "127.0.0.1:0"
    network.write_text(tomli_w.dumps(keys))
    _command("run", network, "--out", folder / "results")
    _command("predict", folder / "results", files[0], "--out", folder / "predictions.csv")
    results = [read_result(folder / "results" / agent) for agent in keys["agents"]]
    rows, labels = _coded(files, keys["data"])
    if (distance := _distance(results[0], rows, labels)) > 1e-6:
        raise BenchmarkError(f"{name} ended {distance:.1e} from scikit-learn's fit")
    counts = sum(each.rows_used or 0 for each in results), np.size(results[0].weights)
    sent = size(sum(each.wire.sent.ip_bytes for each in results))
    return [
        name,
        f"`{retry}`" if retry else "none",
        *(f"{n:,}" for n in counts),
        sent,
        f"{distance:.1e}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.published", description=__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="DIR")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=TABLES)
    arguments, lines = parser.parse_args(), []
    for name in arguments.tables:
        with TemporaryDirectory() as folder:
            lines.append(_line(name, arguments.data, Path(folder)))
        print(*lines[-1], file=sys.stderr, flush=True)
    print(markdown(["Table", "Retry", "Rows", "Weights", "Bytes", "Distance"], lines))


if __name__ == "__main__":
    run_and_exit(main)
