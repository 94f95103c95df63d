"""Reading tables, and `init` on them: CPU time beside that of `pandas.read_csv`."""

import argparse
import contextlib
import io
import resource
import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.errors import BenchmarkError, run_and_exit
from benchmarks.report import markdown
from p2pagent import cli
from p2pagent.data import Columns, Source, read_frame

FEATURES = [f"c{at}" for at in range(20)]
CATEGORIES = ("ward", "sex")


def tables(rows: int) -> dict[str, pd.DataFrame]:
    random = np.random.default_rng(0)
    full = pd.DataFrame(random.standard_normal((rows, len(FEATURES))), columns=FEATURES)
    full["label"] = random.integers(0, 2, rows)
    mixed = full.round(3).assign(
        label=np.where(full["label"], "yes", "no"),
        ward=random.choice(["north", "south", "east wing"], rows),
        sex=random.choice(["f", "m"], rows),
        id=[f"p{row}" for row in range(rows)],
    )
    for name in FEATURES[:4]:
        mixed[name] = mixed[name].mask(random.random(rows) < 0.02)
    return {"All digits": full, "Three decimals": full.round(3), "Text and gaps": mixed}


def _cpu_seconds() -> float:
    """Of this process and its children."""
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    return sum(usage.ru_utime + usage.ru_stime for usage in usages)


def least_seconds(tasks: list[Callable[[], object]], repeats: int) -> list[float]:
    """The tasks take turns, so that a slow spell of the machine meets them all."""
    seconds = np.empty((repeats, len(tasks)))
    for repeat, at in np.ndindex(seconds.shape):
        start = _cpu_seconds()
        tasks[at]()
        seconds[repeat, at] = _cpu_seconds() - start
    return seconds.min(axis=0).tolist()


def _init(flags: list[str], folder: Path) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        if cli.main(["init", str(folder), *flags]):
            raise BenchmarkError("init refused the table")
    shutil.rmtree(folder)


def _line(table: pd.DataFrame, folder: Path, repeats: int) -> list[str]:
    table.to_csv(csv := folder / "t.csv", index=False)
    table.to_parquet(parquet := folder / "t.parquet")
    columns, flags = Columns("label"), ["--data", str(csv)]
    if "id" in table:
        columns = Columns("label", ignore=("id",), categories=CATEGORIES, keeps_gaps=True)
        flags += ["--ignore", "id", "--missing", "mean"]
    if not np.array_equal(read_frame(Source(csv), columns).rows, table[FEATURES], equal_nan=True):
        raise BenchmarkError("the numbers were misread")
    tasks = [
        partial(pd.read_csv, csv),
        partial(read_frame, Source(csv), columns),
        partial(read_frame, Source(parquet), columns),
        partial(_init, [*flags, "--agents", "4"], folder / "network"),
    ]
    base, *ours = least_seconds(tasks, repeats)
    return [f"{base:.2f} s", *(f"{each:.2f} s, {each / base:.1f}×" for each in ours)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reading", description=__doc__)
    parser.add_argument("--rows", type=int, default=300_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    with TemporaryDirectory() as folder:
        lines = [
            [name, *_line(table, Path(folder), arguments.repeats)]
            for name, table in tables(arguments.rows).items()
        ]
    print(markdown(["Table", "`pandas.read_csv`", "CSV", "Parquet", "`init`, split"], lines))


if __name__ == "__main__":
    run_and_exit(main)
