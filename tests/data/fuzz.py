"""Seeded damage to good tables: `init` gives a network that loads, or a message.

python -m tests.data.fuzz FIRST END
"""

import bz2
import contextlib
import gzip
import io
import lzma
import random
import shlex
import sys
import zipfile
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from p2pagent.cli import main
from p2pagent.config import load_network
from p2pagent.data import load_shard

ROWS = [f"{20 + 7 * n % 31},{'ab'[n % 2]},{n % 5}.5,{'yes' if n % 3 else 'no'}" for n in range(12)]
TEXTS = [
    "\n".join(["age,ward,dose,label", *ROWS]),
    "\n".join(ROWS),
    "\n".join(
        ["Title", "age;ward;dose;label", *(r.replace(",", ";").replace(".", ",") for r in ROWS)]
    ),
    "".join(f"{n % 2} 1:{n} {2 + n % 3}:0.5\n" for n in range(12)),
]
PIECES = [
    *",;.: \t\n\r\"'\0#-=?e",
    *(
        "NA",
        "-9",
        "1e999",
        "inf",
        "é",
        "\ufeff",
        "label",
        "2024-01-31",
        "1,234",
        "\n\n",
        ",,",
        "Total",
    ),
]
FLAGS = [
    *("", "", "", "--label 4", "--missing mean", "--missing drop", "--missing-values -9 0"),
    *("--columns age ward dose label", "--categorical dose", "--categorical x1", "--loss squared"),
    *(
        "--split-by ward",
        "--label-groups yes=no,a",
        "--label age",
        "--ignore dose",
        "--holdout 0.3",
    ),
]


def zipped(content):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(zipfile.ZipInfo("t.csv"), content)
    return file.getvalue()


def npz(draw):
    file, cells = io.BytesIO(), [row.split(",") for row in ROWS]
    cells[draw.randrange(12)][draw.randrange(4)] = draw.choice(PIECES)
    np.savez(file, **dict(zip(("age", "ward", "dose", "label"), np.array(cells).T, strict=True)))
    return file.getvalue()


def damaged(content, draw, pieces):
    for _ in range(draw.choice([0, 1, 1, 2, 5])):
        at = draw.randrange(len(content) + 1)
        content = content[:at] + draw.choice(pieces) + content[at + draw.choice([0, 1, 2, 40]) :]
    return content


def draw_table(draw):
    text = damaged(draw.choice(TEXTS), draw, ["", *PIECES])
    content = text.encode(draw.choice(["utf-8"] * 6 + ["utf-16", "cp1252"]), "replace")
    if draw.random() < 0.75:
        return content
    packed = draw.choice([gzip.compress, bz2.compress, lzma.compress, zipped, lambda _: npz(draw)])
    return damaged(packed(content), draw, [b"", *(draw.randbytes(1) for _ in range(4))])


def init(folder, flags):
    errors = io.StringIO()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(errors):
        code = main(["init", str(folder / "net"), "--data", str(folder / "t"), *flags])
    assert code in (0, 2), errors.getvalue()
    return code == 0, errors.getvalue().splitlines()[-1:]


def trial(seed):
    """Returns whether `init` took the table, at once or with the flags that it offered."""
    draw = random.Random(seed)
    flags = shlex.split(" ".join(draw.sample(FLAGS, 2)))
    with TemporaryDirectory() as name:
        (folder := Path(name)).joinpath("t").write_bytes(draw_table(draw))
        is_taken, last = init(folder, flags)
        if not is_taken and last[0].startswith("To go on") and "mend" not in last[0]:
            is_taken, last = init(folder, flags + shlex.split(last[0].partition("add: ")[2]))
            assert is_taken, f"the offered flags do not work: {last}"
        if is_taken:
            network = load_network(folder / "net/network.toml")
            for site in network.sites:
                table = load_shard(network, site).train
                assert np.isfinite(table.targets).all() and not np.isinf(table.rows).any()
                assert network.data.missing == "mean" or np.isfinite(table.rows).all()
        return is_taken


if __name__ == "__main__":
    taken = failed = 0
    for seed in range(*map(int, sys.argv[1:])):
        try:
            taken += trial(seed)
        except (Exception, SystemExit) as error:
            failed += 1
            print(f"seed {seed}: {error!r:.300}", flush=True)
    print(f"{taken} taken, {failed} failed")
    sys.exit(failed > 0)
