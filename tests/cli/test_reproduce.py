import csv
import re

import pytest

from p2pagent.cli import main
from p2pagent.paper.experiments import EXPERIMENTS


def test_one_experiment_writes_its_table_beside_the_papers(tmp_path, capsys):
    assert main(["reproduce", "quantizers", "--out", str(tmp_path)]) == 0
    with (tmp_path / "quantizers.csv").open() as file:
        rows = {row["quantizer"]: row for row in csv.DictReader(file)}
    assert list(rows) == ["symmetric", "floor", "ceil", "sparsifier"]
    assert 0 < float(rows["symmetric"]["error"]) < float(rows["symmetric"]["error (paper)"])
    assert "3.37e-3" in (tmp_path / "index.html").read_text("utf-8")
    assert "[1/1] quantizers" in capsys.readouterr().out


@pytest.mark.slow
def test_a_later_experiment_joins_the_page_and_every_link_works(tmp_path):
    for name in ("activation", "quantizers"):
        assert main(["reproduce", name, "--out", str(tmp_path)]) == 0
    page = (tmp_path / "index.html").read_text("utf-8")
    targets = re.findall(r'(?:src|href)="([^"]+)"', page)
    assert targets == ["quantizers.csv", "activation.png", "activation.csv"]
    assert all((tmp_path / target).stat().st_size > 100 for target in targets)


def test_an_unknown_name_is_refused_before_anything_runs(tmp_path, capsys):
    assert main(["reproduce", "quantizers", "zoming", "--out", str(tmp_path / "out")]) == 2
    assert "zooming" in capsys.readouterr().err and not (tmp_path / "out").exists()


def test_a_file_in_place_of_the_folder_is_refused(tmp_path, capsys):
    (tmp_path / "taken").write_text("mine")
    assert main(["reproduce", "faults", "--out", str(tmp_path / "taken")]) == 2
    assert "--out" in capsys.readouterr().err


def test_the_help_names_every_experiment(capsys):
    with pytest.raises(SystemExit):
        main(["reproduce", "--help"])
    assert set(EXPERIMENTS) <= set(re.findall(r"\w+", capsys.readouterr().out))
