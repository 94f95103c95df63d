"""A small CNN on Fashion-MNIST, of which no site has over three classes.

It is an ordinary PyTorch script, and one `with` line.

    p2pagent run network.toml -- python train.py

The images are by Han Xiao, Kashif Rasul and Roland Vollgraf. They are read from the agent's `data`
folder, or else from where Debian's package dataset-fashion-mnist puts them.
"""

import argparse
import gzip
import os
import sys
from pathlib import Path

import numpy as np
import torch
from torch import nn

import p2pagent.torch

FOLDER = Path(os.environ.get("P2PAGENT_DATA", "/usr/share/datasets/fashion-mnist"))


def read(part: str) -> tuple[torch.Tensor, torch.Tensor]:
    try:
        images = gzip.decompress((FOLDER / f"{part}-images-idx3-ubyte.gz").read_bytes())
        labels = gzip.decompress((FOLDER / f"{part}-labels-idx1-ubyte.gz").read_bytes())
    except OSError as error:
        sys.exit(f"{error}; install dataset-fashion-mnist, or name its folder as the agent's data")
    pixels = torch.tensor(np.frombuffer(images, np.uint8, offset=16)).view(-1, 1, 28, 28)
    return pixels, torch.tensor(np.frombuffer(labels, np.uint8, offset=8)).long()


parser = argparse.ArgumentParser(description="Train one site's copy of the CNN.")
parser.add_argument("--epochs", type=int, default=3)
arguments = parser.parse_args()

# A real site reads its own rows. Here each takes up to 10,000 images of only its own classes.
CLASSES = {"north": [0, 1, 2], "east": [3, 4], "south": [5, 6, 7], "west": [8, 9]}
images, labels = read("train")
own = CLASSES.get(os.environ.get("P2PAGENT_NAME", ""), range(10))
rows = torch.isin(labels, torch.tensor(own)).nonzero().flatten()[:10_000]

torch.manual_seed(0)  # Sites that start alike need not send their first weights.
model = nn.Sequential(
    nn.Conv2d(1, 8, 5, stride=2, padding=2),
    nn.GroupNorm(2, 8),
    nn.ReLU(),
    nn.Conv2d(8, 16, 3, stride=2, padding=1),
    nn.ReLU(),
    nn.Flatten(),
    nn.Dropout(0.1),
    nn.Linear(16 * 7 * 7, 10),
)
optimizer = torch.optim.SGD(model.parameters(), lr=0.01, momentum=0.9)

# A site counts by its classes here. With rows of one kind, its count of rows would be the weight.
with p2pagent.torch.join(model, optimizer, weight=len(own)) as agent:
    for _ in range(arguments.epochs):
        for batch in rows[torch.randperm(len(rows))].split(32):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(images[batch] / 255), labels[batch]).backward()
            optimizer.step()

images, labels = read("t10k")
with torch.no_grad():
    accuracy = (model.eval()(images / 255).argmax(dim=1) == labels).float().mean()
print(f"{agent.name}: {agent.result.status}, test accuracy {accuracy:.1%}")
sys.exit(agent.result.exit_code)
