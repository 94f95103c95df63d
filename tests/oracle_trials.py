"""Seeded hostile problems, each run in the simulator and held to the oracle.

    python -m tests.oracle_trials FIRST LAST [--few-rows | --cox | --binomial | --secure]

It exits with 1 if any `error_bound`, on any status, is below the true distance.
"""

import math
import sys
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd

from p2pagent.config import parse_network
from p2pagent.data import Table
from p2pagent.init import graphs
from p2pagent.learning.certificate import certifier as certificate
from p2pagent.learning.curvature import form
from p2pagent.simulation import Conditions
from p2pagent.simulation.study import StudySimulation
from tests.networks import problem_of
from tests.oracle import CoxOracle, Oracle

_MOST_DISTINCT = 1000  # rows; a taller table repeats them, which also makes rounding add up
_HORIZON = 5  # simulated seconds, or about 1,000 messages a link; a slower run counts as stopped
_CAUSES = (
    "separation",
    "collinear",
    "constant",
    "no training row",
    "every count is 0",
    "rounding allows",
    "proof needs",
)


@dataclass(frozen=True)
class Trial:
    seed: int
    status: str
    reason: str
    tolerance: float
    bound: float | None
    distance: float | None  # looked up only where there is a bound
    messages: int  # on the busiest link, one way

    @property
    def is_true(self):
        if self.status == "converged" and not (self.bound or math.inf) <= self.tolerance:
            return False
        return self.bound is None or self.distance <= self.bound

    @property
    def ending(self):
        cause = next((cause for cause in _CAUSES if cause in self.reason), "other")
        return self.status if self.status == "converged" else f"{self.status} ({cause})"


def _columns(random, count, width):
    """Returns them, and the standard ones that they were made from."""
    latent = random.standard_normal((count, width))
    rows, span = latent.copy(), random.choice([0, 2, 8])
    for k in range(width):
        scale = 10 ** random.uniform(-span, span)
        other = rows[:, random.integers(k)] if k else latent[:, 0]
        rows[:, k] = [
            scale * latent[:, k],
            scale * (latent[:, k] + 10 ** random.uniform(0, 7)),  # far off centre
            np.rint(2000 + 8 * latent[:, k]),  # a year
            latent[:, k] > 1,
            scale * np.exp(2 * latent[:, k]),  # with outliers
            np.full(count, scale),  # constant
            other,  # a duplicate
            other * (1 + 10 ** random.uniform(-12, -2) * latent[:, k]),  # nearly collinear
        ][random.choice(8, p=[0.36, 0.12, 0.06, 0.06, 0.06, 0.12, 0.1, 0.12])]
    return rows, latent


def _targets(random, loss, latent):
    if loss == "poisson":
        scores = latent @ random.standard_normal(latent.shape[1]) * random.choice([0.1, 0.5, 1])
        return random.poisson(np.exp(scores + random.choice([-2, 0, 2, 12]))), {}
    outputs = {"squared": 1, "logistic": 2, "softmax": random.integers(3, 5)}[loss]
    scores = latent @ random.standard_normal((latent.shape[1], outputs))
    scores += random.choice([0.1, 1, 3]) * random.standard_normal(scores.shape)
    if loss != "squared":
        labels = scores.argmax(axis=1)
        if random.random() < 0.9:  # Without every class there is no optimum to be near.
            labels[:outputs] = np.arange(outputs)[: len(labels)]
        return labels, {"classes": list(range(outputs))}
    scale = 10 ** random.uniform(-8, 8) if random.random() < 0.3 else 1
    return scale * (scores[:, 0] + random.choice([0, 0, 1e4])), {}


def _terms(random, loss, count):
    """The rows' weights and offsets, each in a quarter of the problems."""
    weights = 10 ** (
        random.uniform(-4, 4) + random.choice([0.3, 1]) * random.standard_normal(count)
    )
    offsets = random.choice([0, 0, 5]) + random.standard_normal(count)
    has_weights, has_offsets = random.random(2) < 0.25
    return weights if has_weights else None, offsets if has_offsets and loss != "softmax" else None


def _counts_as_wide(seed):
    """Some small models get the proof of wide ones, on which the oracle would be too slow."""
    return seed % 10 == 9


def draw(seed):
    random = np.random.default_rng(seed)
    loss = "poisson" if seed % 4 == 3 else ["squared", "logistic", "softmax"][seed % 3]
    count = round(10 ** random.uniform(*((2.5, 5) if random.random() < 0.04 else (0, 2.5))))
    count = 100_000 if seed % 251 == 250 else count
    rows, latent = _columns(random, min(count, _MOST_DISTINCT), random.integers(1, 6))
    targets, model = _targets(random, loss, latent)
    chosen = np.arange(count) % len(rows)
    if random.random() < 0.2:
        chosen = chosen[np.argsort(targets[chosen], kind="stable")]
    agents = random.choice([1, 2, 3, 5], p=[0.5, 0.37, 0.1, 0.03])
    agents = min(agents, math.ceil(count / 3), 2 if _counts_as_wide(seed) else agents)
    model |= {
        "intercept": bool(random.random() < 0.8),
        "reduction": "mean" if random.random() < 0.15 else "sum",
        "l2": random.choice([1 / agents, 10 ** random.uniform(-6, 2), 0], p=[0.6, 0.3, 0.1]).item(),
    }
    training = {
        "tolerance": 10.0 ** -int(random.integers(2, 10)),
        "share_curvature": bool(random.random() < 0.93),
    }
    # Without shared curvature, raw columns are too slow for several agents.
    standardize = random.random() < 0.3 or not (training["share_curvature"] or agents == 1)
    sections = {"training": training, "data": {"standardize": bool(standardize)}}
    pairs = graphs.path(agents)
    terms = [None if each is None else each[chosen] for each in _terms(random, loss, len(rows))]
    return problem_of(rows[chosen], targets[chosen], loss, pairs, agents, model, terms, **sections)


def draw_few_rows(seed):
    """More columns than rows, and mostly the squared loss, whose proof then takes another way."""
    random = np.random.default_rng([seed, 1])
    loss = random.choice(["squared", "logistic", "poisson"], p=[0.7, 0.2, 0.1]).item()
    agents, width = int(random.integers(1, 4)), random.integers(12, 20)
    count = random.integers(2 * agents, 10)
    rows, latent = _columns(random, count, width)
    plain = random.random(width) < random.choice([0.5, 0.9, 1])
    rows[:, plain] = (latent[:, plain] + random.choice([0, 3])) * 10 ** random.uniform(1, 3)
    targets, model = _targets(random, loss, latent[:, :4])
    model |= {
        "intercept": bool(random.random() < 0.8),
        "reduction": "mean" if random.random() < 0.15 else "sum",
        "l2": 10 ** random.uniform(-3, 0),
    }
    sections = {
        "training": {"tolerance": 10.0 ** -int(random.integers(2, 10))},
        "data": {"standardize": bool(random.random() < 0.3)},
    }
    terms = _terms(random, loss, count)
    return problem_of(rows, targets, loss, graphs.path(agents), agents, model, terms, **sections)


def _with_responses(seed, responses, **sections):
    """A problem of `draw`, with other responses and keys. Only a study's agreement sets those."""
    problem, random = draw(12 * seed), np.random.default_rng([seed, 2])
    network, shards = problem.network, {}
    for name, shard in problem.shards.items():
        table = shard.train.take(np.arange(len(shard.train.targets)) < 400)
        spread = table.targets.std() or 1
        scores = (table.targets - table.targets.mean()) / spread * random.choice([0, 1, 3])
        shards[name] = replace(shard, train=replace(table, **responses(random, table, scores)))
    changed = {key: getattr(network, key).model_copy(update=own) for key, own in sections.items()}
    return replace(problem, network=network.model_copy(update=changed), shards=shards)


def draw_cox(seed):
    """With many ties or none, up to three strata a site, and some sites without events."""

    def responses(random, table, scores):
        times = random.exponential(np.exp(-scores))
        times = np.ceil(np.log1p(times) * 3) if random.random() < 0.5 else times
        events = random.random(len(times)) < random.choice([0, 0.3, 1], p=[0.1, 0.6, 0.3])
        strata = random.integers(0, random.integers(1, 4), len(times))
        return {"targets": events * 1.0, "times": times, "strata": strata}

    return _with_responses(seed, responses, model={"loss": "cox", "intercept": False})


def draw_binomial(seed):
    def responses(random, table, scores):
        trials = random.integers(1, random.choice([3, 1000]), len(scores))
        shares = random.binomial(trials, 1 / (1 + np.exp(-scores))) / trials
        weights = trials * (1.0 if table.weights is None else table.weights)
        return {"targets": shares, "trials": trials * 1.0, "weights": weights}

    model = {"loss": "logistic", "classes": (0, 1)}
    return _with_responses(seed, responses, model=model, data={"trials": "n"})


def _with_the_wide_proof():
    return mock.patch.multiple(certificate, MAX_NEWTON_SIZE=0, MAX_FALLBACK_SIZE=0)


@contextmanager
def as_very_wide():
    """Small models get the curvature and the proof of those with over 1,024 weights."""
    with (
        _with_the_wide_proof(),
        mock.patch.multiple(form, MAX_FULL_SIZE=0, MAX_DENSE_WIDTH=0, MAX_POOLED_SIZE=0),
    ):
        yield


def run_against_oracle(problem, seed=0):
    results = problem.run(seed=seed, horizon=_HORIZON)
    result, distance = results["a0"], None
    assert len({(r.status, r.error_bound) for r in results.values() if r.status != "stopped"}) <= 1
    if result.error_bound is not None:
        tables = [shard.train for shard in problem.shards.values()]
        oracle = CoxOracle if problem.network.model.is_survival else Oracle
        distance = oracle(problem.network, tables).distance(result)
    links = [link for each in results.values() for link in each.wire.links.values()]
    messages = max((link.sent.messages for link in links), default=0)
    tolerance = problem.network.training.tolerance
    return Trial(
        seed, result.status, result.reason, tolerance, result.error_bound, distance, messages
    )


def trial(seed, drawn=draw):
    problem = drawn(seed)
    if not _counts_as_wide(seed):
        return run_against_oracle(problem, seed)
    with _with_the_wide_proof():
        return run_against_oracle(problem, seed)


def few_rows_trial(seed):
    with as_very_wide():
        return run_against_oracle(draw_few_rows(seed), seed)


def secure_trial(seed):
    """A problem of `draw`, dealt out to three sites that have only masked sums."""
    problem = draw(seed)
    tables, model = [each.train for each in problem.shards.values()], problem.network.model
    rows = pd.concat(pd.DataFrame(t.rows, columns=t.features).assign(**t.vectors) for t in tables)
    rows = pd.concat([rows] * (3 if len(rows) < 9 else 1))
    data = {"label": "targets", "standardize": problem.network.data.standardize}
    data |= {key: f"{key}s" for key in ("weight", "offset") if f"{key}s" in rows}
    keys = {
        "secure_aggregation": True,
        "edges": [["a0", "a1"], ["a1", "a2"]],
        "agents": {
            f"a{k}": {"address": "127.0.0.1:0", "public_key": f"{k}" * 40} for k in range(3)
        },
        "model": model.model_dump(exclude_defaults=True) | {"loss": model.loss},
        "data": data,
        "training": {"tolerance": (tolerance := problem.network.training.tolerance)},
    }
    network, parts = parse_network(keys), {f"a{k}": rows[k::3] for k in range(3)}
    result = StudySimulation(network, parts, Conditions(seed=seed)).run()["a0"]
    distance = None
    if result.error_bound is not None:
        columns = list(tables[0].features)
        vectors = ({name: own[name].values for name in tables[0].vectors} for own in parts.values())
        dealt = [
            Table((), own[columns].values, **v)
            for own, v in zip(parts.values(), vectors, strict=True)
        ]
        distance = Oracle(network, dealt).distance(result)
    messages = result.wire.sent.messages
    return Trial(
        seed, result.status, result.reason, tolerance, result.error_bound, distance, messages
    )


def main(first, last, flag=None):
    kinds = {
        None: trial,
        "--few-rows": few_rows_trial,
        "--cox": partial(trial, drawn=draw_cox),
        "--binomial": partial(trial, drawn=draw_binomial),
        "--secure": secure_trial,
    }
    trials = []
    for seed in range(int(first), int(last) + 1):
        trials.append(kinds[flag](seed))
        if not trials[-1].is_true:
            print("FALSE", trials[-1], flush=True)
    for ending, count in Counter(each.ending for each in trials).most_common():
        most = max(each.messages for each in trials if each.ending == ending)
        print(f"{count:6} {ending}, after at most {most} messages a link")
    shares = [each.distance / each.bound for each in trials if each.bound]
    wrong = sum(not each.is_true for each in trials)
    print(f"{len(trials)} problems, {len(shares)} with a bound, {wrong} false")
    print(f"distance over bound: median {np.median(shares):.2g}, largest {max(shares):.6g}")
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
