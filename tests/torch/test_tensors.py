"""Whatever trains is shared, and whatever is frozen costs nothing."""

import copy

import numpy as np
import pytest

import p2pagent
from tests.torch.sites import (
    WIDTH,
    accuracy,
    assert_one_good_model,
    assert_same,
    at_each_site,
    blobs,
    join,
    net,
    nn,
    safetensors,
    step,
    torch,
)

pytestmark = pytest.mark.torch


def adam(parameters):
    return torch.optim.Adam(parameters, 0.02)


def run(where, models, make=lambda model: [adam(model.parameters())], each=None, steps=300, **keys):
    """`each` is called before every step, with the model, its optimizers and the step's number."""

    def site(k):
        optimizers = make(models[k])
        with join(models[k], optimizers, **where(k), **keys) as agent:
            for number in range(steps):
                if each:
                    each(models[k], optimizers, number)
                step(models[k], optimizers, k, number)
        return agent

    return at_each_site(site)


def test_two_optimizers_take_one_step_together(where):
    models = [net() for _ in range(3)]
    agents = run(where, models, lambda model: [adam(model[at].parameters()) for at in (0, 2)])
    assert_one_good_model(agents, models)
    assert {agent.steps for agent in agents} == {300}


def unfreeze(model, optimizers):
    model[0].requires_grad_(True)


def add_group(model, optimizers):
    optimizers[0].add_param_group({"params": model[0].requires_grad_(True).parameters()})


def add_optimizer(model, optimizers):
    optimizers.append(adam(model[0].requires_grad_(True).parameters()))


@pytest.mark.parametrize("how", [unfreeze, add_group, add_optimizer, None])
def test_a_layer_that_begins_to_train_later_is_shared(where, how):
    models = [net() for _ in range(3)]
    for model in models:
        model[0].requires_grad_(False)

    def make(model):
        return [adam((model if how is unfreeze else model[2]).parameters())]

    def each(model, optimizers, number):
        if how and number == 20 + 5 * models.index(model):
            how(model, optimizers)

    agents = run(where, models, make, each)
    assert_one_good_model(agents, models, 0.9 if how else 0)
    assert how or accuracy(models[0]) < 0.88


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_parameters_of_16_bits_train(where, dtype, tmp_path):
    models = [net().to(dtype) for _ in range(3)]
    agents = run(where, models, lambda model: [torch.optim.SGD(model.parameters(), 0.1)])
    assert_one_good_model(agents, models)
    assert_same(safetensors.load_file(tmp_path / "a1/model.safetensors"), models[0].state_dict())


@pytest.mark.parametrize("library", ["torch.optim", "transformers.optimization"])
def test_adafactor_trains(where, library):
    kind, models = pytest.importorskip(library).Adafactor, [net() for _ in range(3)]
    options = {"lr": 0.05} if library == "torch.optim" else {}
    agents = run(where, models, lambda model: [kind(model.parameters(), **options)], steps=400)
    assert_one_good_model(agents, models, 0.85)


def test_a_compiled_model_joins_a_plain_one_and_is_saved_as_one(where, tmp_path):
    models = [net() for _ in range(3)]
    agents = run(where, [torch.compile(models[0], backend="eager"), *models[1:]])
    assert_one_good_model(agents, models)
    assert_same(safetensors.load_file(tmp_path / "a0/model.safetensors"), models[1].state_dict())


def test_buffers_keep_what_training_gave_them(where):
    models = [net() for _ in range(3)]
    for model in models:
        model.register_buffer("largest", torch.tensor(-torch.inf))
        model.register_buffer("cooling", torch.tensor(1.0, dtype=torch.float64))
        model.register_buffer("phase", torch.tensor([1j]))

    def each(model, optimizers, number):
        (
            model.largest.clamp_(min=models.index(model)),
            model.cooling.mul_(0.99),
            model.phase.mul_(1j),
        )

    assert_one_good_model(run(where, models, each=each, steps=101), models, 0.5)
    assert (models[0].largest, models[0].phase) == (1, -1)
    assert models[0].cooling.item() == pytest.approx(0.99**101, rel=1e-13)


@pytest.mark.filterwarnings("ignore")
def test_the_observers_of_quantization_aware_training_are_kept(where):
    quantization = pytest.importorskip("torch.ao.quantization")
    models = [net(8) for _ in range(3)]
    for model in models:
        model.qconfig = quantization.get_default_qat_qconfig("fbgemm")
        quantization.prepare_qat(model.train(), inplace=True)
    agents = run(where, models)
    observer = models[0][0].weight_fake_quant.activation_post_process
    assert observer.min_val.shape == (8,) and (observer.min_val < observer.max_val).all()
    assert_one_good_model(agents, models)


def test_private_tensors_stay_at_their_site_and_may_differ_in_shape(where, tmp_path):
    models = [net(8) for _ in range(3)]
    for k, model in enumerate(models):
        model[2] = nn.Linear(8, 6 + k)
    agents = run(where, models, private=["2.*"])
    assert {agent.result.status for agent in agents} == {"agreed"}
    assert not any("2." in name for name in agents[0].result.features)
    for k, model in enumerate(models):
        assert_same(model[0].state_dict(), models[0][0].state_dict())
        assert_same(safetensors.load_file(tmp_path / f"a{k}/model.safetensors"), model.state_dict())
        rows, labels = blobs(k, 200, 999)
        assert (model(rows).argmax(dim=1) == labels).float().mean() > 0.95


def with_backbone(seed):
    """A frozen layer of 1.2 MB, in front of 0.03 MB to train."""
    torch.manual_seed(seed)
    layers = nn.Linear(WIDTH, 550), nn.Tanh(), nn.Linear(550, 550)
    backbone = nn.Sequential(*layers).requires_grad_(False)
    return nn.Sequential(backbone, nn.Linear(550, 6))


def test_frozen_weights_are_in_no_message_and_no_checkpoint(where, tmp_path):
    models = [with_backbone(0) for _ in range(3)]
    models[1][1].reset_parameters()
    agents = run(where, models, lambda model: [torch.optim.SGD(model.parameters(), 0.1)], steps=60)
    assert_one_good_model(agents, models)
    assert sum(agent.result.wire.sent.payload_bytes for agent in agents) < 150_000
    assert (tmp_path / "a0/checkpoint.npz").stat().st_size < 40_000
    assert_same(safetensors.load_file(tmp_path / "a0/model.safetensors"), models[0].state_dict())


def test_frozen_weights_that_differ_are_named(where):
    models = [with_backbone(k // 2) for k in range(3)]

    def site(k):
        with pytest.raises(p2pagent.InputError, match=r"differ in the frozen .*0\.2\.weight"):  # noqa: SIM117
            with join(models[k], adam(models[k].parameters()), **where(k)):
                pass

    at_each_site(site)


def test_a_few_frozen_weights_that_differ_are_copied_with_a_warning(where, capsys):
    models = [with_backbone(0) for _ in range(3)]
    nn.init.normal_(models[2][0][0].bias)
    assert_one_good_model(run(where, models, steps=60), models, 0.5)
    assert "differ in the frozen tensor 0.0.bias, so all" in capsys.readouterr().err


def test_a_moving_average_that_no_optimizer_steps_ends_the_same_everywhere(where):
    models = [net() for _ in range(3)]
    for model in models:
        model[2].teacher = copy.deepcopy(model[2]).requires_grad_(False)

    def each(model, optimizers, number):
        model[2].teacher.weight.data.lerp_(model[2].weight.data, 0.1)

    assert_one_good_model(run(where, models, each=each), models)
    assert np.allclose(models[0][2].teacher.weight, models[0][2].weight.detach(), atol=0.5)


def alone(model, tmp_path, optimizer=None, **keys):
    network = {"model": {"loss": "external"}, "agents": {"a0": {}}}
    optimizer = optimizer or adam(model.parameters())
    return join(model, optimizer, network=network, name="a0", out=tmp_path, **keys)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"private": ["head.*"]}, r"'head\.\*' matches no tensor"),
        ({"private": "*"}, "no parameter to train"),
        ({"patience": 3}, "pass `validate` too"),
        ({"patience": 0, "validate": accuracy}, "patience: found 0"),
        ({"validate": 3}, "give a function"),
        ({"optimizer": "adam"}, "optimizer: found a str"),
    ],
)
def test_a_wrong_argument_is_named(tmp_path, keys, words):
    with pytest.raises(p2pagent.InputError, match=words):
        alone(net(), tmp_path, **keys)


def test_a_layer_that_is_added_later_is_refused_by_name(tmp_path):
    optimizer = adam((model := net()).parameters())
    with (
        pytest.raises(p2pagent.InputError, match=r"3\.weight was added"),
        alone(model, tmp_path, optimizer) as agent,
    ):
        optimizer.add_param_group({"params": model.append(nn.Linear(6, 6))[3].parameters()})
        step(model, [optimizer], 0, 0)
    assert agent.result.status == "failed" and "3.weight was added" in agent.result.reason


def test_a_layer_that_is_removed_is_refused_by_name(tmp_path):
    with (
        pytest.raises(p2pagent.InputError, match=r"2\.bias was added, removed"),
        alone(model := net(), tmp_path),
    ):
        del model[2]


@pytest.mark.parametrize("loads", [False, True])
def test_weights_that_are_loaded_at_the_end_stay_with_a_warning(tmp_path, capsys, loads):
    """Clipping after each step is a part of training."""
    optimizer = adam((model := net()).parameters())
    with alone(model, tmp_path, optimizer):
        for number in range(200):
            step(model, [optimizer], None, number)
            with torch.no_grad():
                model[0].weight.clamp_(-5, 5)
        if loads:
            model.load_state_dict(net(seed=5).state_dict())
    saved = safetensors.load_file(tmp_path / "a0/model.safetensors")
    assert_same(model.state_dict(), net(seed=5).state_dict() if loads else saved)
    assert ("keeps the weights that were loaded" in capsys.readouterr().err) == loads
    model.load_state_dict(saved)
    assert accuracy(model) > 0.9
