import json
import os
import pty
import signal
import socket
import subprocess
import sys

import pytest

from p2pagent.results import read_results
from tests import networks
from tests.runtime.sites import Sites, is_optimum, until


@pytest.fixture
def sites(tmp_path):
    with Sites(tmp_path, 3) as made:
        yield made


def start_endless(sites):
    """a2 takes its second step in an hour."""
    sites.agents["a2"]["step_seconds"] = 3600.0
    run = sites.run()
    until(lambda: all(sites.file(name, "checkpoint.npz").exists() for name in sites.names))
    return run


def test_without_a_file_it_solves_the_reference_network_and_prints_only_json(tmp_path):
    command = [sys.executable, "-m", "p2pagent", "run", "--json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stderr.decode()
    assert json.loads(done.stdout)["status"] == "converged"
    results = read_results(tmp_path / "results")
    assert len(results) == 10
    assert networks.reference().distance(results) <= 1e-6


@pytest.mark.slow
def test_a_finished_run_is_not_resumed_and_addresses_elsewhere_move_to_loopback(sites):
    sites.assert_converged(sites.run())
    sites.table["insecure"] = True
    sites.agents["a0"]["address"] = "[2001:db8::1]:7100"
    sites.agents["a0"]["bind"] = sites.agents["a1"]["address"]  # It would collide, were it used.
    again = sites.run()
    sites.assert_converged(again)
    assert "a0: listens on loopback instead of [2001:db8::1]:7100" in again.output
    assert "resuming" not in again.output
    assert "aside" not in again.output


@pytest.mark.parametrize(
    ("header", "complaint"),
    [
        ("x,z,label", "a2.csv: has 'z' where"),
        ("x,y,target", "a2.csv"),
        (None, "agents.a2.address: cannot listen"),
    ],
)
def test_bad_input_exits_2_before_anything_changes(sites, header, complaint):
    earlier = {sites.file("a0", name): b"earlier" for name in ("result.json", "checkpoint.npz")}
    sites.file("a0", "").mkdir(parents=True)
    for path, content in earlier.items():
        path.write_bytes(content)
    if header is None:
        sites.enter_context(socket.create_server(("127.0.0.1", sites.ports["a2"])))
    else:
        table = sites.folder / "a2.csv"
        table.write_text(table.read_text().replace("x,y,label", header))
    run = sites.run()
    assert run.wait() == 2
    assert len(run.lines) == 1
    assert complaint in run.output
    assert {path: path.read_bytes() for path in sites.folder.glob("results/*/*")} == earlier
    assert len(list(sites.folder.glob("results/*"))) == 1


@pytest.mark.parametrize(
    ("send", "number", "code"),
    [
        (os.killpg, signal.SIGINT, 3),
        (os.kill, signal.SIGTERM, 3),
        (os.kill, signal.SIGKILL, -signal.SIGKILL),
    ],
    ids=["Ctrl-C", "SIGTERM", "SIGKILL"],
)
def test_a_signal_leaves_every_result_and_no_process(sites, send, number, code):
    run = start_endless(sites)
    send(run.popen.pid, number)
    assert run.wait() == code
    assert [sites.result(name).status for name in sites.names] == ["stopped"] * 3


@pytest.mark.slow
def test_the_whole_network_can_be_stopped_and_resumed(sites):
    run = start_endless(sites)
    run.signal(signal.SIGTERM)
    assert run.wait() == 3
    del sites.agents["a2"]["step_seconds"]
    resumed = sites.run()
    sites.assert_converged(resumed)
    assert resumed.output.count("resuming from") == 3


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSTOP], ids=["killed", "frozen"])
def test_a_lost_child_does_not_hang_the_run_or_pass_off_an_old_result(sites, number):
    sites.file("a2", "").mkdir(parents=True)
    sites.file("a2", "result.json").write_text("from an earlier run")
    sites.table["links"]["timeout_seconds"] = 1.5
    run = start_endless(sites)
    until(lambda: sites.status("a1")["links"].get("a2", {}).get("state") == "up")
    os.kill(run.children()[2], number)
    assert run.wait() == 3
    results = read_results(sites.folder / "results")
    assert [results[name].missing for name in ("a0", "a1")] == [["a2"], ["a2"]]
    assert is_optimum(results["a0"], ["a0", "a1"])
    if number == signal.SIGKILL:
        assert "a2: died (Killed)" in run.output
        assert "a2" not in results
        assert sites.file("a2", "result.aside-1.json").read_text() == "from an earlier run"
    else:
        assert results["a2"].status == "stopped"


@pytest.mark.slow
def test_a_terminal_gets_a_live_table(sites):
    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "p2pagent", "run", sites.write()]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100", "LINES": "30"}
    with subprocess.Popen(
        command, cwd=sites.folder, env=environment, stdout=terminal, stderr=terminal
    ) as run:
        os.close(terminal)
        shown = b""
        with pytest.raises(OSError), open(screen, "rb", buffering=0) as reader:  # noqa: PTH123
            while chunk := reader.read(4096):
                shown += chunk
    assert run.returncode == 0
    assert b"links up" in shown
    assert b"converged" in shown


@pytest.mark.slow
def test_a_hundred_processes_converge(tmp_path):
    with Sites(tmp_path, 100) as sites:
        sites.table["edges"] = [["a50", name] for name in sites.names if name != "a50"]
        assert sites.run().wait(patience=600) == 0
        sites.assert_converged()


def test_ctrl_c_during_a_fork_ends_the_run_quietly(sites):
    program = (
        "import os, signal, sys; from p2pagent.cli import main; "
        "os.register_at_fork(after_in_child=lambda: os.killpg(0, signal.SIGINT)); "
        "sys.exit(main(['run', sys.argv[1]]))"
    )
    command = [sys.executable, "-c", program, sites.write()]
    done = subprocess.run(
        command, cwd=sites.folder, capture_output=True, start_new_session=True, timeout=60
    )
    assert (done.returncode, done.stdout, done.stderr) == (3, b"", b"")
    assert not list(sites.folder.glob("results/*/*"))
