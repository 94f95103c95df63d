"""A user's own program as real processes: under `p2pagent run`, and by hand."""

import re
import signal
import sys

import numpy as np
import pytest

from p2pagent.cli import main
from tests.runtime.numpy_program import rows_of
from tests.runtime.sites import Sites, until

PROGRAM = "tests.runtime.numpy_program"

slow = pytest.mark.slow


@pytest.fixture
def sites(tmp_path):
    with Sites(tmp_path, 3) as sites:
        sites.table |= {"model": {"loss": "external"}, "training": {"checkpoint_seconds": 0.05}}
        for agent in sites.agents.values():
            del agent["data"]
        yield sites


def run(sites, *quirks):
    return sites.run("--", sys.executable, "-m", PROGRAM, *quirks)


def by_hand(sites, name, *quirks):
    variables = {"NETWORK": str(sites.write()), "NAME": name, "OUT": "results"}
    environment = {f"P2PAGENT_{key}": value for key, value in variables.items()}
    return sites.command(*(f"{name}:{each}" for each in quirks), module=PROGRAM, env=environment)


def the_model(sites, names, status):
    assert {sites.result(name).status for name in names} == {status}
    [model] = {sites.file(name, "model.safetensors").read_bytes() for name in names}
    assert np.abs(np.frombuffer(model, np.float32)).max() < 10
    return model


def saved(sites, name):
    return np.frombuffer(sites.file(name, "model.safetensors").read_bytes(), np.float32)


def has_trained(checkpoint, steps=0):
    if not checkpoint.exists():
        return False
    with np.load(checkpoint) as arrays:
        return arrays["iteration"] > steps and arrays["counts"][0] > 0


def center(names, weights=None):
    return np.average([rows_of(name).mean(axis=0) for name in names], axis=0, weights=weights)


def test_a_command_runs_once_for_each_agent_and_all_hold_one_model(sites, capsys):
    process = run(sites)
    assert process.wait() == 0, process.output
    model = the_model(sites, sites.names, "agreed")
    assert process.output.count(f"ends as agreed with {model.hex()}") == 3
    assert re.search(r"total +agreed", process.output)
    results = str(sites.folder / "results")
    assert main(["summary", results]) == main(["report", results]) == 0
    assert main(["predict", results, str(sites.folder / "a0.csv")]) == 2
    assert "model.safetensors" in capsys.readouterr().err


@slow
def test_a_second_run_keeps_the_first_model(sites):
    assert run(sites).wait() == 0
    first = the_model(sites, sites.names, "agreed")
    second = run(sites)
    assert second.wait() == 0 and second.output.count("begins at step 0") == 3
    [kept] = sites.file("a1", "").glob("model.aside*")
    assert kept.read_bytes() == first


@slow
def test_a_killed_site_rejoins_from_its_checkpoint_with_keys(sites):
    sites.use_keys()
    killed = by_hand(sites, "a1", "slows")  # A checkpoint comes only with a step.
    others = [by_hand(sites, name, "pauses") for name in ("a0", "a2")]
    # By then the others have shared their first steps. Those without a link would not count.
    until(lambda: has_trained(sites.file("a1", "checkpoint.npz"), steps=102))
    killed.signal(signal.SIGKILL)
    killed.wait()
    back = by_hand(sites, "a1", "pauses")
    assert int(back.expect("begins at step").split()[-1]) > 0
    (sites.folder / "go on").touch()
    assert [process.wait() for process in (*others, back)] == [0, 0, 0]
    the_model(sites, sites.names, "agreed")


@slow
def test_a_lost_site_leaves_the_others_a_partial_model(sites):
    sites.table["links"] = {"timeout_seconds": 3}
    *others, lost = [by_hand(sites, "a0"), by_hand(sites, "a1"), by_hand(sites, "a2", "endless")]
    others[0].expect("begins at step"), others[1].expect("linked to a2")
    lost.signal(signal.SIGKILL)
    assert [process.wait() for process in others] == [3, 3]
    the_model(sites, ("a0", "a1"), "partial")


@slow
@pytest.mark.parametrize(("quirk", "words"), [("nan", "no longer finite"), ("raises", "a bug")])
def test_a_site_whose_loop_breaks_fails_alone(sites, quirk, words):
    *others, broken = [by_hand(sites, "a0"), by_hand(sites, "a1"), by_hand(sites, "a2", quirk)]
    assert [process.wait() for process in others] == [3, 3]
    assert broken.popen.wait() == 1
    assert sites.result("a2").status == "failed" and words in sites.result("a2").reason
    assert not sites.file("a2", "model.safetensors").exists()
    the_model(sites, ("a0", "a1"), "partial")


@slow
def test_another_model_is_refused_with_the_tensor_that_differs(sites):
    process = run(sites, "a2:wider")
    assert process.wait() == 2
    assert "only a2 has the tensor 'center [6] trained'" in process.output


@slow
def test_a_signal_stops_every_loop_and_the_next_run_resumes(sites):
    process = run(sites, *(f"{name}:endless" for name in sites.names))
    until(lambda: all(has_trained(sites.file(name, "checkpoint.npz")) for name in sites.names))
    process.signal(signal.SIGTERM)
    assert process.wait() == 3
    assert {sites.result(name).status for name in sites.names} == {"stopped"}
    assert all(sites.file(name, "model.safetensors").exists() for name in sites.names)
    resumed = run(sites)
    assert resumed.wait() == 0 and "begins at step 0" not in resumed.output


@slow
def test_max_seconds_ends_the_loop_and_saves_the_common_model(sites):
    sites.table["training"]["max_seconds"] = 2
    assert run(sites, "a0:endless").wait() == 3
    assert sites.result("a0").status == "limit"
    assert np.allclose(saved(sites, "a0"), center(sites.names), atol=0.1)


@slow
def test_a_weight_sets_a_sites_share(sites):
    assert run(sites, "a0:heavy").wait() == 0
    assert np.allclose(saved(sites, "a1"), center(sites.names, [8, 1, 1]), atol=0.1)
    assert not np.allclose(saved(sites, "a1"), center(sites.names), atol=0.3)


@slow
def test_a_relay_runs_beside_the_commands(sites):
    sites.agents["a1"]["relay"] = True
    process = run(sites)
    assert process.wait() == 0, process.output
    the_model(sites, ("a0", "a2"), "agreed")
    assert np.allclose(saved(sites, "a0"), center(("a0", "a2")), atol=0.1)
    assert sites.result("a1").status == "agreed"


@slow
def test_a_command_that_never_joins_is_named(sites):
    process = run(sites, "a1:quits")
    assert process.wait() == 2
    assert "the command of a1 exited with code 0 before it joined" in process.output


@pytest.mark.parametrize(
    ("loss", "words", "message"),
    [
        ("external", ["run"], "p2pagent run NETWORK -- COMMAND"),
        ("external", ["simulate"], "your own program trains"),
        ("external", ["run", "--", "no-such-program"], "cannot run no-such-program"),
        ("squared", ["run", "--", "python"], 'set model.loss = "external"'),
    ],
)
def test_a_command_and_the_loss_must_go_together(sites, loss, words, message):
    sites.table["model"]["loss"] = loss
    process = sites.command(words[0], sites.write(), *words[1:])
    assert process.wait() == 2 and message in process.output
