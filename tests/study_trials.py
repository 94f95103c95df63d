"""Seeded fault trials of a whole study.

    python -m tests.study_trials 17       replays one, with its log
    python -m tests.study_trials 0 500    runs many
    python -m tests.study_trials 0 500 --secure

Whatever happens, each result is that of the sites that it names, and of its own analysis.
"""

import random
import sys
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import pytest

import tests.conftest  # noqa: F401
from p2pagent.config import parse_network
from p2pagent.init import graphs
from p2pagent.secure.masks import Masks
from p2pagent.simulation import draw_faults
from p2pagent.simulation.study import StudySimulation
from tests.study.clinics import clinic, pooled
from tests.trials import STARTUP, TIMEOUT, may_lose_agents, tally

ANALYSES = {
    "first": {"describe": ["age", "stage"], "by": "smoker"},
    "cost": {"formula": "cost ~ age + smoker", "standard_errors": True},
    "refused": {"formula": "cost ~ absent"},
    "older": {"formula": "cost ~ age + smoker", "subset": "age > 50", "standard_errors": True},
    "validated": {
        "formula": "cost ~ age + smoker",
        "covariance": "robust",
        "validation": "leave-one-site-out",
    },
    "last": {"describe": ["crp"]},
}


class LoggedStudy(StudySimulation):
    log, frames = None, 0

    def polled(self, name, now, output):
        self.frames += len(output.frames)
        for event in output.events if self.log else ():
            self.log(f"{self.simulator.clock.now:9.3f} {name}: {event.text}")
        assert self.frames < 200_000, "the agents never fall silent"


def draw_trial(seed, is_secure=False):
    draw = random.Random(f"study {seed}")
    count = draw.randint(2, 5)
    pairs = draw.choice([graphs.ring, graphs.path, graphs.star, graphs.complete])(count)
    relays = {f"a{at}" for at in draw.sample(range(count), draw.randint(0, count // 2))}
    if is_secure:
        count, relays = count + 3, {f"a{at}" for at in draw.sample(range(count + 3), len(relays))}
        pairs = draw.choice([graphs.ring, graphs.path, graphs.star])(count)
    agents = {f"a{k}": {"address": "127.0.0.1:0", "relay": f"a{k}" in relays} for k in range(count)}
    analyses = {n: of for n, of in ANALYSES.items() if n != "validated" or count > len(relays) + 1}
    keys = {"edges": [[f"a{a}", f"a{b}"] for a, b in pairs], "agents": agents, "analyses": analyses}
    if is_secure:
        analyses["validated"] = ANALYSES["validated"] | {"validation": "pooled"}
        agents = {name: own | {"public_key": f"{name:0>40}"} for name, own in agents.items()}
        keys |= {"agents": agents, "secure_aggregation": True}
    links = {"timeout_seconds": TIMEOUT, "startup_seconds": STARTUP}
    network = parse_network(keys | {"model": {"loss": "squared"}, "links": links})
    tables = {site: clinic(int(site[1:]), 60) for site in network.sites}
    return network, tables, draw_faults(network.graph, seed, TIMEOUT)


def check(name, result, tables):
    if name == "refused" or result.status not in ("converged", "partial"):
        assert result.status != "converged"
        return
    rows = pooled({site: table for site, table in tables.items() if site not in result.missing})
    if "describe" in ANALYSES[name]:
        column = ANALYSES[name]["describe"][0]
        first = next(row for row in result.study.description if row.variable == column)
        assert (first.n, first.mean) == (len(rows), pytest.approx(rows[column].mean()))
        return
    rows = rows.query(ANALYSES[name].get("subset", "age == age"))
    assert np.linalg.norm([*result.weights, result.intercept] - optimum(rows)) <= 1e-6
    if (validation := result.study.validation) and validation.method == "pooled":
        rmse = np.sqrt(np.mean((columns(rows) @ optimum(rows) - rows.cost) ** 2))
        assert validation.rows[0].figures["rmse"] == pytest.approx(rmse)
    elif "validation" in ANALYSES[name]:
        check_validation(result, rows)


def columns(rows):
    return np.column_stack([rows.age, rows.smoker == "yes", np.ones(len(rows))])


def optimum(rows):
    return np.linalg.lstsq(columns(rows), rows.cost)[0]


def check_validation(result, rows):
    """Each site is scored by the model of exactly the others, or the doubts name it."""
    whole, *sites = result.study.validation.rows
    errors = {}
    for site in (each.site for each in sites if each.figures):
        own = rows[rows.site == site]
        errors[site] = columns(own) @ optimum(rows[rows.site != site]) - own.cost
    for site in set(rows.site) - set(errors):
        assert any(site in doubt for doubt in result.study.doubts)
    if errors:
        squares = np.concatenate(list(errors.values())) ** 2
        assert whole.figures["rmse"] == pytest.approx(np.sqrt(squares.mean()))


@contextmanager
def with_no_mask_twice():
    used, mask = set(), Masks.mask

    def spy(self, label, size):
        start = mask(self, label, 16)
        assert start not in used, "a mask has come twice"
        used.add(start)
        return mask(self, label, size)

    with mock.patch.object(Masks, "mask", spy):
        yield


@with_no_mask_twice()
def run_trial(seed, log=None, is_secure=False):
    network, tables, conditions = draw_trial(seed, is_secure)
    horizon = conditions.heals_at + 4 * STARTUP
    simulation = LoggedStudy(network, tables, replace(conditions, horizon=horizon))
    simulation.log = log
    results, endings = simulation.run(), set()
    assert simulation.simulator.clock.now < horizon, "it hangs"
    for whole in results.values():
        for name, result in whole.analyses.items():
            check(name, result, tables)
            assert not (is_secure and result.status == "partial")
            is_lost = "is lost, and secure aggregation needs" in result.reason
            endings |= {"lost" if is_lost else result.status} if name != "refused" else set()
    assert "stopped" not in endings and "failed" not in endings
    assert endings == {"converged"} or may_lose_agents(conditions)
    return "whole" if endings == {"converged"} else "without some agents"


def main(first, last=None, *, is_secure):
    if last is not None:
        return tally(range(first, last), partial(run_trial, is_secure=is_secure))
    network, _, conditions = draw_trial(first, is_secure)
    print(network.edges, network.relays, conditions, sep="\n")
    print(run_trial(first, print, is_secure))
    return 0


if __name__ == "__main__":
    seeds = [int(word) for word in sys.argv[1:] if word != "--secure"]
    sys.exit(main(*seeds, is_secure="--secure" in sys.argv))
