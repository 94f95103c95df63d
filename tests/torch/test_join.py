"""The PyTorch adapter. Sites are threads here, and real processes in the shipped example."""

import gzip
import inspect
import re
import sys
import time
from contextlib import ExitStack

import numpy as np
import pytest

import p2pagent
from tests.deploy.sites import export
from tests.runtime.sites import ROOT, Process
from tests.torch.sites import NAMES, assert_same, at_each_site, join, nn, safetensors, torch

pytestmark = pytest.mark.torch

EXAMPLE = ROOT / "examples/fashion"


class Net(nn.Module):
    """With all that a state_dict may hold."""

    def __init__(self, seed, width=8):
        super().__init__()
        torch.manual_seed(seed)
        self.frozen = nn.Linear(4, width).requires_grad_(False)
        self.first, self.tied = nn.Linear(width, width), nn.Linear(width, width)
        self.tied.weight = self.first.weight
        self.norm, self.dropout = nn.BatchNorm1d(width), nn.Dropout(0.05)
        self.last, self.unused = nn.Linear(width, 2), nn.Linear(2, 2)
        self.register_buffer("mask", torch.full((2,), -torch.inf))
        self.register_buffer("flags", torch.tensor([True, False]))

    def forward(self, rows):
        hidden = self.norm(self.tied(self.first(self.frozen(rows)).tanh()))
        return self.last(self.dropout(hidden))


def rows_of(seed, count=200):
    rows = torch.randn(count, 4, generator=torch.Generator().manual_seed(seed))
    return rows, (rows.sum(dim=1) > 0).long()


def train(network, out, index, model, make_optimizer, steps=150):
    trained = [each for each in model.parameters() if each.requires_grad]
    optimizer = make_optimizer([{"params": trained[:2]}, {"params": trained[2:], "lr": 0.02}])
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    rows, labels = rows_of(index)

    def closure():
        optimizer.zero_grad()
        (loss := nn.functional.cross_entropy(model(rows), labels)).backward()
        return loss

    with join(model, optimizer, network=network, name=NAMES[index], out=out) as agent:
        for _ in range(steps):
            optimizer.step(closure)
            scheduler.step()
    return agent


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("SGD", {"lr": 0.05, "momentum": 0.9, "weight_decay": 1e-4}),
        ("AdamW", {"lr": 0.01, "amsgrad": True}),
        ("Adam", {"lr": 0.01, "fused": True}),
        ("RMSprop", {}),
        ("Adagrad", {"lr": 0.05}),
        ("Adadelta", {}),
        ("LBFGS", {"lr": 0.05, "max_iter": 1}),
    ],
)
def test_any_loop_ends_with_the_very_same_state_everywhere(network, tmp_path, kind, options):
    def make_optimizer(groups):
        whole = [each for group in groups for each in group["params"]]
        return getattr(torch.optim, kind)(whole if kind == "LBFGS" else groups, **options)

    models, first = [Net(seed) for seed in range(3)], Net(0)
    for model in models if kind == "LBFGS" else ():
        model.dropout.p = 0  # L-BFGS needs exact gradients, also in plain training.
    agents = at_each_site(
        lambda k: train(network, tmp_path, k, models[k], make_optimizer, 150 + 30 * k)
    )
    assert [(a.result.status, a.result.steps) for a in agents] == [
        ("agreed", 150 + 30 * k) for k in range(3)
    ]
    for name, model in zip(NAMES, models, strict=True):
        assert_same(model.state_dict(), models[0].state_dict())
        assert_same(
            safetensors.load_file(tmp_path / name / "model.safetensors"), model.state_dict()
        )
    model, (rows, labels) = models[2].eval(), rows_of(9, 1000)
    assert model.tied.weight is model.first.weight
    assert_same(model.frozen.state_dict(), first.frozen.state_dict())
    assert 150 <= model.norm.num_batches_tracked <= 210 and (model.norm.running_var > 0).all()
    assert (model(rows).argmax(dim=1) == labels).float().mean() > 0.85
    Net(5).load_state_dict(safetensors.load_file(tmp_path / "a0" / "model.safetensors"))


def test_a_site_alone_trains_as_it_would_without_an_agent(tmp_path):
    network = {"model": {"loss": "external"}, "agents": {"a0": {}}}
    rows, labels = rows_of(0)
    weights = []
    for is_joined in (False, True):
        torch.manual_seed(0)
        model = nn.Linear(4, 2)
        optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
        with ExitStack() as block:
            if is_joined:
                block.enter_context(
                    join(model, optimizer, network=network, name="a0", out=tmp_path)
                )
            for _ in range(100):
                optimizer.zero_grad()
                nn.functional.cross_entropy(model(rows), labels).backward()
                optimizer.step()
        weights.append(model.weight.detach())
    assert (weights[0] - weights[1]).norm() < 0.02 * weights[0].norm()


def test_no_step_waits_for_a_neighbors_loop(network, tmp_path):
    """The middle site takes its first step only after the others' last."""
    models, done = [Net(0) for _ in NAMES], []

    def site(k):
        optimizer = torch.optim.SGD(models[k].parameters(), lr=0.01)
        with join(models[k], optimizer, network=network, name=NAMES[k], out=tmp_path) as agent:
            while k == 1 and len(done) < 2:
                time.sleep(0.01)
            models[k].last.bias.grad = torch.full((2,), 0.1)
            for _ in range(300):
                optimizer.step()
            done.append(k)
        return agent.result.status

    assert at_each_site(site) == ["agreed"] * 3 and done[-1] == 1


def test_nan_ends_one_site_and_reaches_no_other(network, tmp_path):
    models = [Net(0) for _ in NAMES]
    models[2].last.register_forward_hook(lambda module, rows, scores: scores * torch.nan)
    sgd = lambda groups: torch.optim.SGD(groups, lr=0.05)  # noqa: E731
    agents = at_each_site(lambda k: train(network, tmp_path, k, models[k], sgd))
    assert [agent.result.status for agent in agents] == ["partial", "partial", "failed"]
    assert_same(models[0].state_dict(), models[1].state_dict())
    assert models[0](rows_of(0)[0]).isfinite().all()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: nn.Linear(2, 2).double(), "weight is torch.float64"),
        (lambda: nn.LazyLinear(2), "run the model once"),
        (lambda: nn.Linear(2, 2).requires_grad_(False), "no parameter to train"),
    ],
)
def test_a_model_that_cannot_be_trained_is_refused(network, tmp_path, make, words):
    model = make()
    with pytest.raises(p2pagent.InputError, match=words):
        join(model, torch.optim.SGD(model.parameters()), network=network, name="a0", out=tmp_path)


@pytest.mark.parametrize("weight", [0, -1, float("nan"), "3", None, [1, 2]])
def test_a_weight_is_a_positive_number(network, tmp_path, weight):
    model, where = nn.Linear(2, 2), {"network": network, "name": "a0", "out": tmp_path}
    with pytest.raises(p2pagent.InputError, match="weight: found"):
        join(model, torch.optim.SGD(model.parameters()), weight=weight, **where)


def test_the_signature_is_this():
    names = ["model", "optimizer", "network", "name", "out", "fresh", "weight"]
    names += ["private", "validate", "patience"]
    assert list(inspect.signature(join).parameters) == names


@pytest.fixture
def example(tmp_path):
    """The example's network on free ports, and noise with one bright row for each class."""
    random = np.random.default_rng(0)
    for part, count in (("train", 6000), ("t10k", 200)):
        labels = random.integers(0, 10, count, np.uint8)
        images = random.integers(0, 128, (count, 28, 28), np.uint8)
        images[np.arange(count), 2 * labels + 4] = 255
        for name, head, values in (("images-idx3", 16, images), ("labels-idx1", 8, labels)):
            content = gzip.compress(bytes(head) + values.tobytes(), 1)
            (tmp_path / "images").mkdir(exist_ok=True)
            (tmp_path / "images" / f"{part}-{name}-ubyte.gz").write_bytes(content)
    text = re.sub(r':7\d+"', ':0"\ndata = "images"', (EXAMPLE / "network.toml").read_text())
    (tmp_path / "network.toml").write_text(text)
    return tmp_path / "network.toml"


def test_the_example_trains_as_real_processes(example):
    process = Process(
        "run", example, "--", sys.executable, EXAMPLE / "train.py", cwd=example.parent
    )
    try:
        assert process.wait(600) == 0, process.output
    finally:
        process.end()
    scores = re.findall(r"agreed, test accuracy ([\d.]+)%", process.output)
    assert len(scores) == 4 and len(set(scores)) == 1 and float(scores[0]) > 90


def test_the_example_by_itself_says_how_to_start_it(example):
    variables = {"P2PAGENT_DATA": str(example.parent / "images")}
    process = Process(module="train", cwd=EXAMPLE, env=variables)
    assert process.wait(600) == 2 and "p2pagent run NETWORK -- COMMAND" in process.output
    process.end()


def test_the_examples_image_has_its_script_and_torch(example, tmp_path):
    assert (
        export("compose", example, tmp_path / "out", "--", "python", str(EXAMPLE / "train.py")) == 0
    )
    needs = (tmp_path / "out/image/pyproject.toml").read_text()
    assert "torch==" in needs and "safetensors" in needs
    assert (tmp_path / "out/image/train.py").read_text() == (EXAMPLE / "train.py").read_text()
