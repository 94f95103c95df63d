"""Sites as threads, which hold different classes of a problem that a small net can learn."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest

from tests.comm.transport.ends import closed_port

torch = pytest.importorskip("torch")
safetensors = pytest.importorskip("safetensors.torch")
join, nn = pytest.importorskip("p2pagent.torch").join, torch.nn

NAMES = ("a0", "a1", "a2")
CLASSES, WIDTH = 6, 12


@contextmanager
def path_of(names):
    with ExitStack() as ports:
        agents = {n: {"address": f"127.0.0.1:{ports.enter_context(closed_port())}"} for n in names}
        edges = list(zip(names, names[1:], strict=False))  # noqa: RUF007
        yield {"edges": edges, "model": {"loss": "external"}, "agents": agents}


def at_each_site(function, count=3):
    with ThreadPoolExecutor(count) as threads:
        return list(threads.map(function, range(count)))


def assert_same(first, second):
    assert first.keys() == second.keys()
    for name, values in first.items():
        assert values.dtype == second[name].dtype and torch.equal(values, second[name]), name


def blobs(site=None, count=64, seed=0):
    """A site has two of the classes."""
    centers = 1.5 * torch.randn(CLASSES, WIDTH, generator=torch.Generator().manual_seed(0))
    random = torch.Generator().manual_seed(1 + seed)
    low, high = (0, CLASSES) if site is None else (2 * site, 2 * site + 2)
    labels = torch.randint(low, high, (count,), generator=random)
    return centers[labels] + torch.randn(count, WIDTH, generator=random), labels


def net(hidden=4, seed=0):
    """So narrow that the last layer alone cannot tell the classes apart."""
    torch.manual_seed(seed)
    return nn.Sequential(nn.Linear(WIDTH, hidden), nn.Tanh(), nn.Linear(hidden, CLASSES))


def loss_of(model, rows, labels):
    scores = model(rows.to(next(model.parameters()).dtype))
    return nn.functional.cross_entropy(scores.float(), labels)


def step(model, optimizers, site, number):
    model.zero_grad()
    (loss := loss_of(model, *blobs(site, 32, number))).backward()
    for optimizer in optimizers:
        optimizer.step()
    return loss


def accuracy(model):
    rows, labels = blobs(None, 2000, 10**6)
    scores = model.eval()(rows.to(next(model.parameters()).dtype))
    return float((scores.argmax(dim=1) == labels).float().mean())


def assert_one_good_model(agents, models, least=0.9):
    assert [agent.result.status for agent in agents] == ["agreed"] * len(agents)
    for model in models:
        assert_same(model.state_dict(), models[0].state_dict())
    assert (reached := accuracy(models[0])) > least, reached
