import errno
import os
from importlib.metadata import version
from pathlib import Path

import pytest

from p2pagent.cli import main
from p2pagent.results import write_result
from tests.api.saved_results import result

WRITERS = ["report out --out", "predict out t.csv --out", "keygen a0 --out", "init --loss squared"]


@pytest.fixture(autouse=True)
def in_a_folder_with_a_result(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_result(Path("out"), result())
    Path("t.csv").write_text("a,b\n1,0\n")


def failing(code):
    def fail(path, *_, **__):
        raise OSError(code, os.strerror(code), str(path))

    return fail


@pytest.mark.parametrize("command", WRITERS)
@pytest.mark.parametrize("code", [errno.EACCES, errno.EROFS])
def test_a_read_only_place_is_bad_input_under_the_users_own_name(
    command, code, monkeypatch, capsys
):
    monkeypatch.setattr(Path, "mkdir", failing(code))  # Permissions do not bind root.
    assert main([*command.split(), "locked/new"]) == 2
    assert f"locked/new: cannot write there: {os.strerror(code)}; give" in capsys.readouterr().err


@pytest.mark.parametrize("command", WRITERS)
def test_a_place_below_a_file_is_bad_input(command, capsys):
    assert main([*command.split(), "t.csv/new"]) == 2
    assert "t.csv/new: cannot write there" in capsys.readouterr().err


def test_a_full_disk_is_a_failure_that_does_not_name_the_draft(monkeypatch, capsys):
    monkeypatch.setattr(Path, "replace", failing(errno.ENOSPC))
    assert main(["report", "out", "--out", "r.html"]) == 1
    assert capsys.readouterr().err.startswith("p2pagent: r.html: ")


def test_the_version_is_the_installed_one(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"p2pagent {version('p2pagent')}\n"
