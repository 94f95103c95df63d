import multiprocessing
import socket

from p2pagent.runtime.daemon import Daemon
from p2pagent.runtime.folder_lock import locked
from tests.networks import awkward


def test_a_forked_child_holds_neither_the_folder_nor_the_port(tmp_path):
    problem = awkward(0, [(0, 1)], agents={f"a{k}": {"address": "127.0.0.1:0"} for k in (0, 1)})
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    child = context.Process(target=lambda: (theirs.send("started"), theirs.recv()))
    with Daemon(problem.network, "a0", problem.shards["a0"], out=tmp_path) as daemon:
        (tmp_path / "a0/kept").touch()
        child.start()
        assert ours.recv() == "started"
    try:
        with locked(tmp_path / "a0"), socket.create_server(("127.0.0.1", daemon.port)):
            assert child.is_alive()
    finally:
        ours.send("end")
        child.join()
