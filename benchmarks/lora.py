"""The LoRA example as real processes, against FedAvg on the same rows, model and schedule."""

import argparse
import itertools
import re
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import peft
import torch
import transformers

from benchmarks.errors import BenchmarkError, run_and_exit
from benchmarks.report import markdown, size
from examples.lora import train as example
from p2pagent import read_result

FOLDER = Path(example.__file__).parent


def accuracy(model: torch.nn.Module, tokenizer) -> float:
    batch = tokenizer.pad(
        example.read(tokenizer, example.TOPICS, held_out=True), return_tensors="pt"
    )
    with torch.no_grad():
        return float((model.eval()(**batch).logits.argmax(dim=1) == batch["labels"]).float().mean())


def fedavg(tokenizer, local_steps: int, momentum: float, seed: int) -> list[str]:
    """One model plays each site in turn, with that site's optimizer. The bytes are the weights'."""
    model = example.with_lora(example.base_model()).train()
    trained = [each for each in model.parameters() if each.requires_grad]
    shards = [example.read(tokenizer, each, held_out=False) for each in example.SITES.values()]
    optimizers = [torch.optim.AdamW(trained, weight_decay=0) for _ in shards]
    common = torch.nn.utils.parameters_to_vector(trained).detach()
    rounds = range(0, example.STEPS, local_steps)
    velocity = torch.zeros_like(common)
    torch.manual_seed(seed)
    for first in rounds:
        ends = []
        for rows, optimizer in zip(shards, optimizers, strict=True):
            torch.nn.utils.vector_to_parameters(common.clone(), trained)
            for step in range(first, min(first + local_steps, example.STEPS)):
                optimizer.param_groups[0]["lr"] = example.RATE * (1 - step / example.STEPS)
                batch = [rows[at] for at in torch.randperm(len(rows))[: example.BATCH]]
                optimizer.zero_grad()
                model(**tokenizer.pad(batch, return_tensors="pt")).loss.backward()
                torch.nn.utils.clip_grad_norm_(trained, 1.0)  # as `Trainer` does
                optimizer.step()
            ends.append(torch.nn.utils.parameters_to_vector(trained).detach())
        velocity = momentum * velocity + torch.stack(ends).mean(dim=0) - common
        common = common + velocity
    torch.nn.utils.vector_to_parameters(common, trained)
    sent = len(rounds) * 2 * len(shards) * common.nbytes
    return [
        f"FedAvg, {local_steps} steps a round, β {momentum:g}",
        f"{accuracy(model, tokenizer):.1%}",
        size(sent),
        "",
    ]


def p2pagent(tokenizer, seed: int) -> list[str]:
    """It scores the saved adapter, as PEFT loads it."""
    with TemporaryDirectory() as name:
        folder, text = Path(name), (FOLDER / "network.toml").read_text()
        (folder / "network.toml").write_text(re.sub(r':7\d+"', ':0"', text))
        script = sys.executable, FOLDER / "train.py", "--seed", str(seed)
        command = sys.executable, "-m", "p2pagent", "run", "network.toml", "--", *script
        if (run := subprocess.run(command, cwd=folder, capture_output=True, text=True)).returncode:
            raise BenchmarkError(f"the example failed:\n{run.stdout}{run.stderr}")
        results = [read_result(folder / "results" / site) for site in example.SITES]
        model = peft.PeftModel.from_pretrained(
            example.base_model(), folder / "results/north/adapter"
        )
        checkpoint = (folder / "results/north/checkpoint.npz").stat().st_size
    sent = sum(result.wire.sent.ip_bytes for result in results)
    return ["p2pagent", f"{accuracy(model, tokenizer):.1%}", size(sent), size(checkpoint)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.lora", description=__doc__)
    parser.add_argument("--local-steps", type=int, nargs="*", default=[5], help="FedAvg's")
    parser.add_argument("--momenta", type=float, nargs="+", default=[0, 0.6], help="its server's")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    arguments = parser.parse_args()
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    tokenizer = transformers.AutoTokenizer.from_pretrained(example.MODEL)
    print(markdown(["Seed", "Run", "Accuracy", "Bytes", "Checkpoint"], []))
    for seed in arguments.seeds:
        print("|", " | ".join([str(seed), *p2pagent(tokenizer, seed)]), "|", flush=True)
        for setting in itertools.product(arguments.local_steps, arguments.momenta):
            print("|", " | ".join([str(seed), *fedavg(tokenizer, *setting, seed)]), "|", flush=True)


if __name__ == "__main__":
    run_and_exit(main)
