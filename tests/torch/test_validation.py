"""What a loop logs, validation, and resuming."""

import json
import os
import signal

import pytest

import p2pagent
from p2pagent.cli import main
from tests.torch.sites import (
    assert_one_good_model,
    assert_same,
    at_each_site,
    blobs,
    join,
    loss_of,
    net,
    step,
    torch,
)

pytestmark = pytest.mark.torch


def flat(model):
    return tuple(torch.nn.utils.parameters_to_vector(model.parameters()).tolist())


def run(where, validate, steps, **keys):
    models = [net() for _ in range(3)]

    def site(k):
        optimizer = torch.optim.Adam(models[k].parameters(), 0.02)
        own = {"validate": lambda model: validate(k, model)} | keys
        with join(models[k], optimizer, **where(k), weight=1 + k // 2, **own) as agent:
            for number in range(steps[k]):
                agent.log(loss=step(models[k], [optimizer], k, number))
                assert models[k].training
                if agent.should_stop:
                    break
        return agent

    return at_each_site(site), models


def test_all_sites_validate_the_same_models_and_the_report_shows_it(where, tmp_path):
    seen = [[], [], []]

    def validate(k, model):
        assert not model.training and not torch.is_grad_enabled()
        seen[k].append(flat(model))
        return loss_of(model, *blobs(k, 200, 999))

    agents, models = run(where, validate, [300, 300, 290])
    assert_one_good_model(agents, models)
    assert seen[0] == seen[1] == seen[2] and len(seen[0]) > 1 and seen[0][-1] == flat(models[0])
    curves = [agent.result.curves for agent in agents]
    own = [each["validation"][-1][1] for each in curves]
    assert curves[0]["network_validation"][-1][1] == pytest.approx((sum(own) + own[2]) / 4)
    assert len(curves[0]["loss"]) == 150 and curves[0]["loss"][-1][1] < curves[0]["loss"][0][1] / 3
    assert main(["report", str(tmp_path), "--out", str(page := tmp_path / "report.html")]) == 0
    for words in ("loss by site", "validation by site", "82 values in 4 tensors"):
        assert words in page.read_text()
    assert "Label:" not in page.read_text()


def test_patience_stops_all_sites_and_ends_on_the_best_model(where):
    seen = [[], [], []]

    def validate(k, model):
        seen[k].append(flat(model))
        return abs(len(seen[k]) - 2)

    agents, models = run(where, validate, [10**6] * 3, patience=2)
    assert {agent.result.status for agent in agents} == {"agreed"}
    assert {flat(model) for model in models} == {seen[0][1]}
    assert 4 <= len(seen[0]) <= 6 and agents[0].result.curves["network_validation"][-1][1] == 0


def test_patience_also_stops_sites_whose_steps_are_dropped(where):
    agents, _ = run(where, lambda k, model: 1.0, [30, 10**4, 10**4], patience=2)
    assert max(agent.steps for agent in agents) < 10**4


def test_a_validation_that_is_no_number_fails_with_the_remedy(tmp_path):
    where = {"network": {"model": {"loss": "external"}, "agents": {"a0": {}}}, "name": "a0"}
    optimizer = torch.optim.SGD((model := net()).parameters(), 0.1)
    with (
        pytest.raises(p2pagent.InputError, match="return one number"),
        join(model, optimizer, **where, out=tmp_path, validate=lambda model: {"loss": 1}) as agent,
    ):
        step(model, [optimizer], 0, 0)
    assert agent.result.status == "failed"


def test_a_stopped_site_resumes_its_optimizer_its_private_tensors_and_its_curves(tmp_path):
    where = {"network": {"model": {"loss": "external"}, "agents": {"a0": {}}}, "name": "a0"}
    where |= {"out": tmp_path, "private": ["2.*"]}
    first = torch.optim.Adam((model := net()).parameters(), 0.02)
    with pytest.raises(SystemExit), join(model, first, **where) as agent:
        for number in range(10**6):
            agent.log(loss=step(model, [first], None, number))
            if number == 50:
                os.kill(os.getpid(), signal.SIGTERM)
    second = torch.optim.Adam((again := net(seed=1)).parameters(), 0.02)
    with join(again, second, **where) as resumed:
        assert resumed.steps == agent.steps
        assert_same(again[2].state_dict(), model[2].state_dict())
        second.step()  # With no gradient, that only takes up the state.
        for old, new in zip(model.parameters(), again.parameters(), strict=True):
            assert_same(first.state[old], second.state[new])
    assert resumed.result.curves["loss"][0] == agent.result.curves["loss"][0]
    assert not (tmp_path / "a0/own_state.safetensors").exists()


@pytest.mark.parametrize("version", [1, 2, None])
def test_the_own_state_has_a_version(tmp_path, version):
    from p2pagent.torch.own_state import OwnState

    header = {
        "version": version,
        "numbers": {"optimizer/0-Adam/step/a/b": 3},
        "curves": {"x": [[1, 2]]},
    }
    tensors = {"model/head": torch.ones(2), "optimizer/0-Adam/exp_avg/a/b": torch.zeros(2)}
    metadata = version and {"p2pagent": json.dumps(header)}
    pytest.importorskip("safetensors.torch").save_file(tensors, tmp_path / "state", metadata)
    if version == 1:
        state = OwnState.read(tmp_path / "state")
        assert state.optimizers["0-Adam", "a/b"]["step"] == 3 and state.curves == {"x": [(1, 2)]}
        assert state.tensors["head"].tolist() == [1, 1]
    else:
        with pytest.raises(ValueError, match="version 2" if version else "damaged"):
            OwnState.read(tmp_path / "state")
