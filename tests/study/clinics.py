"""Seeded tables for a study, the network that holds them, and statsmodels on the pooled rows."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
import tomli_w

from p2pagent.config import parse_network
from p2pagent.data.summaries import Cell
from p2pagent.simulation import Conditions
from p2pagent.simulation.study import StudySimulation

SITES = "north", "south", "west"
FAMILIES = {
    "logistic": sm.families.Binomial,
    "poisson": sm.families.Poisson,
    "squared": sm.families.Gaussian,
}


def clinic(seed, rows=120):
    random = np.random.default_rng(seed)
    age, crp = random.normal(55 + 3 * seed % 7, 10, rows).round(), random.lognormal(1, 0.7, rows)
    smoker, stage = random.choice(["no", "yes"], rows), random.choice(["I", "II", "III"], rows)
    score = 0.04 * (age - 55) + 0.6 * (smoker == "yes") + 0.4 * (stage == "III")
    return pd.DataFrame(
        {
            "patient": [f"P{seed}-{row:04}" for row in range(rows)],
            "age": age,
            "bmi": np.where(random.random(rows) < 0.1, np.nan, random.normal(27, 4, rows).round(1)),
            "crp": crp.round(2),
            "grade": random.integers(1, 4, rows),
            "smoker": smoker,
            "stage": stage,
            "years": random.uniform(0.5, 3, rows).round(2),
            "visits": random.poisson(np.exp(score)),
            "cost": (100 * score + random.normal(500, 60, rows)).round(2),
            "relapse": np.where(random.logistic(size=rows) < score - 0.5, "yes", "no"),
        }
    )


def clinics(rows=120):
    return {site: clinic(seed, rows) for seed, site in enumerate(SITES)}


def keys_of(sites=SITES, agents=None, **sections):
    """A star around the relay `hub`."""
    listing = {"hub": {"address": "127.0.0.1:0", "relay": True}}
    listing |= {site: {"data": f"{site}.csv", **(agents or {}).get(site, {})} for site in sites}
    return {"edges": [["hub", site] for site in sites], "agents": listing, **sections}


def write(folder, tables, **sections):
    for site, table in tables.items():
        table.to_csv(folder / f"{site}.csv", index=False)
    (folder / "network.toml").write_text(tomli_w.dumps(keys_of(tables, **sections)))
    return folder / "network.toml"


def simulated(tables, min_counts=None, **sections):
    network = parse_network(keys_of(tables, **sections))
    return StudySimulation(network, tables, Conditions(horizon=1000), min_counts or {}).run()


def analysis(tables, at="hub", min_counts=None, agents=None, **keys):
    """One agent's result of one analysis."""
    return simulated(tables, min_counts, agents=agents, analyses={"it": keys})[at].analyses["it"]


def pooled(tables):
    return pd.concat([table.assign(site=site) for site, table in tables.items()], ignore_index=True)


def fit(formula, rows, loss="squared", **options):
    rows = rows.assign(relapse=(rows.relapse == "yes") * 1)
    formula = re.sub(r"\b(log|sqrt)\(", r"np.\1(", formula)
    return smf.glm(formula, rows, family=FAMILIES[loss](), **options).fit(tol=1e-13)


def term(name):
    """As p2pagent names a term of statsmodels, with its factors in no order."""
    name = re.sub(r"C\((\w+).*?\)+\[", r"\1[", name.replace("np.", ""))
    name = re.sub(r"\[(?:T\.)?(.*?)\]", r"=\1", name)
    return frozenset(name.replace(" ", "").split(":"))


def assert_equal(result, fitted):
    assert result.status == "converged", result.reason
    names, estimates = list(result.features), list(result.weights)
    if "Intercept" in fitted.params:
        names, estimates = [*names, "Intercept"], [*estimates, result.intercept]
    errors = np.sqrt(np.diag(result.inference.covariance))
    places = {frozenset(name.replace(" ", "").split(":")): at for at, name in enumerate(names)}
    assert places.keys() == set(map(term, fitted.params.index))
    order = [places[term(name)] for name in fitted.params.index]
    assert np.array(estimates)[order] == pytest.approx(fitted.params.values, rel=1e-6, abs=1e-7)
    assert errors[order] == pytest.approx(fitted.bse.values, rel=1e-6)
    assert result.inference.rows == fitted.nobs


def described(result):
    rows = result.study.description
    return {(row.variable, row.level, row.group, row.site): row for row in rows}


def told_counts(summary):
    """Every count of rows with some value that a site's summary holds."""
    cells: list[Cell] = [c for v in summary.variables for c in (v.whole, *v.groups.values()) if c]
    counts = [*summary.groups.values(), *(cell.n for cell in cells)]
    counts += [count for cell in cells for count in cell.levels.values()]
    return counts + [count for cell in cells if cell.numbers for _, count in cell.numbers.blocks]
