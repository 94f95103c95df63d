import json

import numpy as np
import pytest

from p2pagent.cli import main


def average(folder, a, b, *flags):
    agents = ""
    for name, text in {"a": a, "b": b}.items():
        (folder / f"{name}.csv").write_text(text)
        agents += f'[agents.{name}]\naddress = "127.0.0.1:0"\ndata = "{name}.csv"\n'
    (folder / "network.toml").write_text(f'edges = [["a", "b"]]\n{agents}')
    return main(["average", str(folder / "network.toml"), *flags])


def test_it_prints_the_mean_and_the_bytes(tmp_path, capsys):
    assert average(tmp_path, "100,200\n", "300\n600\n") == 0
    printed = capsys.readouterr().out
    assert "mean    200 400\n" in printed and "on the wire" in printed


def test_columns_are_matched_by_name_and_come_back_in_each_files_order(tmp_path, capsys):
    assert average(tmp_path, "c,a,b\n1,10,100\n", "B,c,a\n300,3,30\n", "--json") == 0
    agents = json.loads(capsys.readouterr().out)["agents"]
    np.testing.assert_allclose(agents["a"]["mean"], [2, 20, 200], atol=1e-7)
    np.testing.assert_allclose(agents["b"]["mean"], [200, 2, 20], atol=1e-7)


@pytest.mark.parametrize(
    ("a", "b", "flags", "named"),
    [
        ("1,2\n3,4\n", "1,2\n", [], "one row or one column"),
        ("1,2\n", "1,2,3\n", [], "same number of values"),
        ("u,v\n1,2\n", "u,w\n1,2\n", [], "column 'v'"),
        ("u,v\n1,nan\n", "u,v\n1,2\n", [], "a.csv, row 2"),
        ("1,2\n", "1,2\n", ["c"], "no agent 'c'"),
        ("1,2\n", "1,2\n", ["a"], "port 0"),
    ],
)
def test_bad_input_exits_2_with_its_cause(tmp_path, capsys, a, b, flags, named):
    assert average(tmp_path, a, b, *flags) == 2
    assert named in capsys.readouterr().err
