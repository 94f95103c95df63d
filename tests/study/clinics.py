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


def followed_up(*, ties=True, seed=0):
    """With a time to death in whole or exact months, and families of three."""
    tables = {}
    for at, site in enumerate(SITES, seed):
        table, random = clinic(at), np.random.default_rng([at, 1])
        hazards = np.exp(0.04 * (table.age - 55) + 0.5 * (table.smoker == "yes") + 0.3 * at)
        death, loss = random.exponential(20 / hazards), random.uniform(1, 40, len(table))
        months, family = np.minimum(death, loss), [f"f{row // 3}" for row in table.index]
        months = months.round() if ties else months
        tables[site] = table.assign(months=months, died=(death < loss) * 1, family=family)
    return tables


def keys_of(sites=SITES, agents=None, **sections):
    """A star around the relay `hub`."""
    listing = {"hub": {"address": "127.0.0.1:0", "relay": True}}
    listing |= {site: {"data": f"{site}.csv", **(agents or {}).get(site, {})} for site in sites}
    if sections.get("secure_aggregation"):  # The simulator makes up its own keys.
        listing = {name: {"public_key": f"{name:0>40}"} | own for name, own in listing.items()}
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


def fit(formula, rows, loss="squared", how=None, **options):
    rows = rows.assign(relapse=(rows.relapse == "yes") * 1)
    formula = re.sub(r"\b(log|sqrt)\(", r"np.\1(", formula)
    return smf.glm(formula, rows, family=FAMILIES[loss](), **options).fit(tol=1e-13, **(how or {}))


def term(name):
    """As p2pagent names a term of statsmodels, with its factors in no order."""
    name = re.sub(r"C\((\w+).*?\)+\[", r"\1[", name.replace("np.", ""))
    name = re.sub(r"\[(?:T\.)?(.*?)\]", r"=\1", name)
    return frozenset(name.replace(" ", "").split(":"))


def assert_equal(result, fitted):
    assert_agrees(result, fitted.params, fitted.bse)
    assert result.inference.rows == fitted.nobs


def assert_agrees(result, estimates, errors, status="converged"):
    """With two series by term."""
    assert result.status == status, result.reason
    names, found = list(result.features), list(result.weights)
    if "Intercept" in estimates:
        names, found = [*names, "Intercept"], [*found, result.intercept]
    found_errors = np.sqrt(np.diag(result.inference.covariance))
    places = {frozenset(name.replace(" ", "").split(":")): at for at, name in enumerate(names)}
    assert places.keys() == set(map(term, estimates.index))
    order = [places[term(name)] for name in estimates.index]
    assert np.array(found)[order] == pytest.approx(estimates.values, rel=1e-6, abs=1e-7)
    assert found_errors[order] == pytest.approx(errors.values, rel=1e-6)


def described(result):
    rows = result.study.description
    return {(row.variable, row.level, row.group, row.site): row for row in rows}


def told_counts(summary):
    """Every count of rows with some value that a site's summary holds."""
    cells: list[Cell] = [c for v in summary.variables for c in (v.whole, *v.groups.values()) if c]
    counts = [*summary.groups.values(), *(cell.n for cell in cells)]
    counts += [count for cell in cells for count in cell.levels.values()]
    return counts + [count for cell in cells if cell.numbers for _, count in cell.numbers.blocks]
