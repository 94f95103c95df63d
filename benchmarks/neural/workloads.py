"""The models, rows and training loop that p2pagent, Flower and its twin all use."""

import gzip
import itertools
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from benchmarks.errors import BenchmarkError

FASHION = Path("/usr/share/datasets/fashion-mnist")
FORTUNES = Path("/usr/share/games/fortunes")
CONTEXT, CHARACTERS = 32, 96

Rows = tuple[Tensor, Tensor]


class Transformer(nn.Module):
    """It predicts each next character. Its output layer is tied to its embedding."""

    def __init__(self, width: int = 48) -> None:
        super().__init__()
        self.embedding, self.output = nn.Embedding(CHARACTERS, width), nn.Linear(width, CHARACTERS)
        self.embedding.weight = self.output.weight
        self.places = nn.Parameter(0.02 * torch.randn(CONTEXT, width))
        self.layers = nn.ModuleList(
            nn.TransformerEncoderLayer(width, 2, 2 * width, 0.0, batch_first=True, norm_first=True)
            for _ in range(2)
        )
        self.norm = nn.LayerNorm(width)

    def forward(self, characters: Tensor) -> Tensor:
        hidden = self.embedding(characters) + self.places
        mask = nn.Transformer.generate_square_subsequent_mask(CONTEXT)
        for layer in self.layers:
            hidden = layer(hidden, mask, is_causal=True)
        return self.output(self.norm(hidden))


class Residual(nn.Sequential):
    def forward(self, hidden: Tensor) -> Tensor:
        return hidden + super().forward(hidden)


def _dense(*widths: int) -> list[nn.Module]:
    layers: list[nn.Module] = [nn.Flatten()]
    for inputs, outputs in itertools.pairwise(widths):
        layers += [nn.Linear(inputs, outputs), nn.ReLU()]
    return layers[:-1]


def _cnn() -> nn.Module:
    first, second = nn.Conv2d(1, 8, 4, stride=3), nn.Conv2d(8, 16, 3, stride=2)
    return nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), *_dense(16 * 4 * 4, 128, 10))


def _resnet() -> nn.Module:
    """With BatchNorm. No default was chosen on it."""

    def convolution(inputs: int, size: int, stride: int) -> list[nn.Module]:
        layer = nn.Conv2d(inputs, 12, size, stride, padding=1, bias=False)
        return [layer, nn.BatchNorm2d(12), nn.ReLU()]

    block = Residual(*convolution(12, 3, 1))
    return nn.Sequential(*convolution(1, 5, 4), block, *_dense(12 * 7 * 7, 10))


def _layernorm() -> nn.Module:
    """Residual blocks with LayerNorm and GELU. No default was chosen on it."""
    blocks = [
        Residual(nn.LayerNorm(48), nn.Linear(48, 96), nn.GELU(), nn.Linear(96, 48))
        for _ in range(3)
    ]
    return nn.Sequential(*_dense(784, 48), *blocks, nn.LayerNorm(48), nn.Linear(48, 10))


MODELS = {
    "mlp": lambda: nn.Sequential(*_dense(784, 64, 10)),
    "cnn": _cnn,
    "transformer": Transformer,
    "resnet": _resnet,
    "layernorm": _layernorm,
    "million": lambda: nn.Sequential(*_dense(784, 700, 700, 10)),
    "large": lambda: nn.Sequential(*_dense(784, 2800, 2800, 10)),
}
OPTIMIZERS = {
    "sgd": torch.optim.SGD,
    "adam": torch.optim.Adam,
    "momentum": partial(torch.optim.SGD, momentum=0.9, weight_decay=1e-4),
    "adamw": partial(torch.optim.AdamW, weight_decay=0.05),
}


@dataclass(frozen=True)
class Workload:
    model: str
    optimizer: str
    split: str  # "skewed" or "shuffled"
    steps: int  # at each site
    rate: float = 0.0
    sites: int = 10
    seed: int = 0

    def __str__(self) -> str:
        return f"{self.model}, {self.optimizer}, {self.split}"

    def new_model(self) -> nn.Module:
        torch.manual_seed(self.seed)
        return MODELS[self.model]()

    def _data(self, part: str) -> tuple[Tensor, Tensor, np.ndarray]:
        """Inputs, targets, and each row's class or topic."""
        return _text(part) if self.model == "transformer" else _images(part)

    def shards(self) -> list[Rows]:
        """Skewed is two classes a site, or one topic of text."""
        inputs, targets, groups = self._data("train")
        order = np.random.default_rng(self.seed).permutation(len(groups))
        if self.split == "shuffled":
            parts = np.array_split(order, self.sites)
        elif self.model == "transformer":
            parts = [order[groups[order] == site] for site in range(self.sites)]
        else:
            count = 2 * self.sites
            halves = np.array_split(order[np.argsort(groups[order], kind="stable")], count)
            parts = [np.r_[halves[k], halves[(k + 7) % count]] for k in range(0, count, 2)]
        return [(inputs[part], targets[part]) for part in parts]

    @torch.no_grad()
    def accuracy(self, model: nn.Module) -> float:
        inputs, targets, _ = self._data("t10k")
        model.eval()
        guesses = torch.cat([model(_scaled(part)).argmax(dim=-1) for part in inputs.split(250)])
        return float((guesses == targets).float().mean())


class Site:
    """A model, its optimizer, and the rows that it trains on."""

    def __init__(self, workload: Workload, rows: Rows, index: int, batches: int = 1) -> None:
        self.model = workload.new_model()
        self.optimizer = OPTIMIZERS[workload.optimizer](self.model.parameters(), lr=workload.rate)
        self._rows, self._batch = rows, batches * (8 if workload.model == "transformer" else 32)
        self._random = np.random.default_rng([workload.seed, index])

    def draw(self) -> Rows:
        inputs, targets = self._rows
        batch = torch.from_numpy(self._random.integers(0, len(inputs), self._batch))
        return _scaled(inputs.index_select(0, batch)), targets[batch]

    def train(self, steps: int) -> None:
        for _ in range(steps):
            inputs, targets = self.draw()
            self.optimizer.zero_grad()
            loss(self.model(inputs), targets).backward()
            self.optimizer.step()


def loss(scores: Tensor, targets: Tensor) -> Tensor:
    return nn.functional.cross_entropy(scores.flatten(end_dim=-2), targets.flatten())


def get_weights(model: nn.Module) -> np.ndarray:
    return nn.utils.parameters_to_vector(model.parameters()).detach().numpy()


def set_weights(model: nn.Module, weights: np.ndarray) -> nn.Module:
    nn.utils.vector_to_parameters(torch.tensor(weights, dtype=torch.float32), model.parameters())
    return model


def _scaled(inputs: Tensor) -> Tensor:
    return inputs / 255 if inputs.dtype == torch.uint8 else inputs


@cache
def _images(part: str) -> tuple[Tensor, Tensor, np.ndarray]:
    if not FASHION.exists():
        raise BenchmarkError(f"there is no {FASHION}; install Debian's dataset-fashion-mnist")
    pixels, labels = (
        np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=offset)
        for path, offset in zip(sorted(FASHION.glob(f"{part}-*-ubyte.gz")), (16, 8), strict=True)
    )
    return torch.tensor(pixels).view(-1, 1, 28, 28), torch.tensor(labels).long(), labels


@cache
def _text(part: str) -> tuple[Tensor, Tensor, np.ndarray]:
    """Pieces of the ten longest files. Every 30th is for the test."""
    files = sorted(FORTUNES.glob("*.dat"), key=lambda path: -path.with_suffix("").stat().st_size)
    if len(files) < 10:
        raise BenchmarkError(f"{FORTUNES} has too few files; install Debian's fortunes")
    pieces, topics = [], []
    for topic, path in enumerate(files[:10]):
        codes = np.frombuffer(path.with_suffix("").read_bytes(), np.uint8).clip(31, 126) - 31
        whole = codes[: len(codes) - len(codes) % (CONTEXT + 1)].reshape(-1, CONTEXT + 1)
        pieces.append(whole[(np.arange(len(whole)) % 30 == 0) == (part != "train")])
        topics.append(np.full(len(pieces[-1]), topic))
    text = torch.tensor(np.concatenate(pieces)).long()
    return text[:, :-1], text[:, 1:], np.concatenate(topics)
