"""The rows of `benchmarks.server`: who runs each problem, and what each row is divided by."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from benchmarks import central, ours
from benchmarks.contenders import Contender, Entry, curve_keys
from benchmarks.measurement import Measurement
from benchmarks.networks import AGENTS, Keys, rewrite_network
from benchmarks.peers.optimizers import LBFGS, Newton
from benchmarks.pooled import Solver
from benchmarks.router import Link, host_address
from benchmarks.server_problems import ShardedProblem, sparse_problem
from benchmarks.sparse_rows import Shape

POOLED, LOOSE = "pooled", "pooled, loose"  # the statuses of scikit-learn's rows
_SECONDS_TO_END = 600  # after max_seconds, before a run counts as hung


@dataclass(frozen=True)
class Conditions:
    max_seconds: float  # for p2pagent
    link: Link | None = None  # each site's; None is loopback


def p2pagent(problem: ShardedProblem, conditions: Conditions, *rivals: str) -> Contender:
    return Contender("p2pagent", partial(_prepare_ours, problem, conditions), rivals)


def secure(problem: ShardedProblem, conditions: Conditions, *rivals: str) -> Contender:
    def prepare(folder: Path) -> Entry:
        keys = {"secure_aggregation": True, **curve_keys(folder)}
        return _prepare_ours(problem, conditions, folder, keys)

    return Contender("p2pagent, secure aggregation", prepare, rivals)


def reshaped(shape: Shape, conditions: Conditions) -> Contender:
    """p2pagent alone, on the sparse problem in another shape."""

    def prepare(folder: Path) -> Entry:
        return _prepare_ours(sparse_problem(shape, folder), conditions, folder)

    return Contender(f"p2pagent, {shape}", prepare, ("p2pagent",))


def newton(problem: ShardedProblem, conditions: Conditions, csr: bool) -> Contender:
    entry = Entry(partial(central.run, problem.job(Newton(), csr), conditions.link))
    return Contender(f"Newton with a server, {'CSR' if csr else 'dense'} rows", lambda _: entry)


def lbfgs(problem: ShardedProblem, conditions: Conditions, scaled: bool) -> Contender:
    def prepare(_folder: Path) -> Entry:
        job = problem.job(LBFGS(history=0), csr=True)
        tuned = central.tune_lbfgs(job, scaled)
        job = replace(job, optimizer=tuned.settings)
        return Entry(partial(central.run, job, conditions.link), str(tuned))

    return Contender(f"L-BFGS with a server{', scaled' if scaled else ''}", prepare)


def fastest_pooled(problem: ShardedProblem) -> Contender:
    def prepare(_folder: Path) -> Entry:
        solver = problem.pooled.fastest_solver(problem.goal)
        tuning = f"{solver}; the fastest that meets the goal"
        return Entry(partial(_fit, problem, solver, POOLED), tuning)

    return Contender("scikit-learn, fastest", prepare)


def loose_pooled(problem: ShardedProblem) -> Contender:
    entry = Entry(partial(_fit, problem, Solver(), LOOSE), str(Solver()))
    return Contender("scikit-learn, defaults", lambda _: entry)


def _fit(problem: ShardedProblem, solver: Solver, status: str) -> Measurement:
    """Only the error and the CPU time are measured."""
    fit = problem.pooled.fit(solver)
    return Measurement(
        0, 0, 0, 0, 0, problem.goal.error(fit.weights), [], fit.cpu_seconds, 0, status
    )


def _prepare_ours(
    problem: ShardedProblem, conditions: Conditions, folder: Path, *keys: Keys
) -> Entry:
    link, timeout = conditions.link, conditions.max_seconds + _SECONDS_TO_END
    limit = {"training": {"max_seconds": conditions.max_seconds}}
    network = rewrite_network(
        problem.network, folder / "run.toml", limit, _hosts() if link else {}, *keys
    )

    def run() -> Measurement:
        if link:
            return ours.launch_apart(network, timeout, link).measure(problem.goal)
        return ours.launch_together(network, timeout).measure(problem.goal)

    return Entry(run)


def _hosts() -> Keys:
    """Unencrypted, like the server. The hosts can reach only each other."""
    agents = {name: {"address": f"{host_address(i)}:7100"} for i, name in enumerate(AGENTS)}
    return {"insecure": True, "agents": agents}
