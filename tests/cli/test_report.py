from p2pagent.cli import main
from p2pagent.results import write_result
from tests.api.saved_results import result


def test_it_writes_a_page_into_the_folder_and_replaces_its_own(tmp_path):
    for status in ("stopped", "converged"):
        write_result(tmp_path, result(status=status))
        assert main(["report", str(tmp_path)]) == 0
        assert f"1 agent, {status}" in (tmp_path / "report.html").read_text("utf-8")


def test_it_replaces_no_other_file(tmp_path, capsys):
    path = write_result(tmp_path, result())
    before = path.read_bytes()
    assert main(["report", str(tmp_path), "--out", str(path)]) == 2
    assert "is no earlier report" in capsys.readouterr().err
    assert path.read_bytes() == before


def test_a_folder_without_results_is_bad_input(tmp_path, capsys):
    assert main(["report", str(tmp_path)]) == 2
    assert "holds no NAME/result.json" in capsys.readouterr().err
