"""A workload on real processes, which are forked after the imports: joined, or each by itself."""

import contextlib
import json
import multiprocessing
import pickle
import sys
import time
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import safetensors.torch

import p2pagent.torch
from benchmarks.errors import BenchmarkError
from benchmarks.namespace import run_isolated
from benchmarks.neural.workloads import Site, Workload
from benchmarks.peers.kernel import peak_memory_bytes
from benchmarks.router import Link, host_address
from p2pagent.init import graphs

_PACED_STEPS = 5  # between two looks at the clock


@dataclass(frozen=True)
class Job:
    workload: Workload
    is_joined: bool = True
    graph: str = "petersen"  # or a ring, if there are not ten sites
    step_seconds: float = 0.0  # the least
    slowness: float = 1.0  # of the last site
    delay: float = 0.0  # the seconds from one site to the next

    def network(self) -> dict[str, object]:
        count = self.workload.sites
        pairs = graphs.petersen() if count == 10 else graphs.ring(count)
        pairs = pairs if self.graph == "petersen" else getattr(graphs, self.graph)(count)
        hosts = [host_address(k) if self.delay else "127.0.0.1" for k in range(count)]
        return {
            "edges": [[f"a{a}", f"a{b}"] for a, b in pairs],
            "insecure": True,
            "model": {"loss": "external"},
            "agents": {f"a{k}": {"address": f"{host}:{7000 + k}"} for k, host in enumerate(hosts)},
        }


@dataclass(frozen=True)
class Run:
    accuracy: float | None
    bytes: int
    loop_seconds: list[float]  # by site
    seconds: float  # the longest, with the start and the final agreement
    peak_memory_bytes: int


def run(job: Job) -> Run:
    with TemporaryDirectory() as name:
        folder, accuracy = Path(name), None
        (folder / "job").write_bytes(pickle.dumps(job))
        command, count = [sys.executable, "-m", __name__, name], job.workload.sites
        commands = [[*command, str(k)] for k in range(count)] if job.delay else [command]
        links = [Link(job.delay)] * count if job.delay else []
        launch = run_isolated(commands, folder, None, 1800, links)
        notes = [json.loads(path.read_bytes()) for path in sorted(folder.glob("*.note"))]
        if job.is_joined:
            models = {path.read_bytes() for path in folder.glob("*/model.safetensors")}
            if len(models) != 1:
                raise BenchmarkError(f"{job.workload}: the sites ended with {len(models)} models")
            model = job.workload.new_model()
            model.load_state_dict(safetensors.torch.load(models.pop()))
            accuracy = job.workload.accuracy(model)
    loops, wholes, peaks = zip(*notes, strict=True)
    return Run(accuracy, launch.loopback_bytes, list(loops), max(wholes), max(peaks))


def _train(job: Job, site: Site, index: int) -> None:
    is_last, started = index == job.workload.sites - 1, time.monotonic()
    steps = job.workload.steps
    if not (pace := job.step_seconds * (job.slowness if is_last else 1)):
        return site.train(steps)
    for done in range(_PACED_STEPS, steps + 1, _PACED_STEPS):
        site.train(_PACED_STEPS)
        time.sleep(max(started + done * pace - time.monotonic(), 0))
    return None


def _main(folder: Path, chosen: list[int]) -> int:
    """Runs the chosen sites, or else all."""
    job: Job = pickle.loads((folder / "job").read_bytes())
    workload, context = job.workload, multiprocessing.get_context("fork")
    chosen = chosen or list(range(workload.sites))
    shards, ready = workload.shards(), context.Barrier(len(chosen))
    Site(workload, shards[0], 0).train(1)  # torch imports more at the first step.

    def play(index: int) -> None:
        site = Site(workload, shards[index], index)
        ready.wait()
        entered, loop_seconds = time.monotonic(), 0.0
        with contextlib.ExitStack() as block:
            if job.is_joined:
                where = {"network": job.network(), "name": f"a{index}", "out": folder}
                agent = p2pagent.torch.join(site.model, site.optimizer, **where)
                block.enter_context(agent)
            started = time.monotonic()
            _train(job, site, index)
            loop_seconds = time.monotonic() - started
        note = loop_seconds, time.monotonic() - entered, peak_memory_bytes()
        (folder / f"a{index}.note").write_text(json.dumps(note))
        sys.exit(agent.result.exit_code if job.is_joined else 0)

    forks = [context.Process(target=play, args=(index,)) for index in chosen]
    for fork in forks:
        fork.start()
    for fork in forks:
        fork.join()
    return any(fork.exitcode for fork in forks)


if __name__ == "__main__":
    sys.exit(_main(Path(sys.argv[1]), [*map(int, sys.argv[2:])]))
