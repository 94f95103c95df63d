"""Small studies on three sites, with statsmodels' fit of the pooled rows as the oracle."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from p2pagent.data import load_shard, shard_from_arrays
from tests.networks import Problem, network_of

FAMILIES = {
    "logistic": families.Binomial,
    "poisson": families.Poisson,
    "squared": families.Gaussian,
}
LEVELS = ["low", "mid", "high"]


def patients(loss, seed=0, count=240):
    random = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "year": random.integers(1990, 2020, count),
            "dose": random.lognormal(3, 0.5, count),
            "stage": random.choice(LEVELS, count),
            "w": random.uniform(0.2, 3, count),
            "o": random.uniform(-1, 1, count),
            "site": np.sort(random.choice(["a0", "a1", "a2"], count, p=[0.5, 0.3, 0.2])),
        }
    )
    scores = (table.year - 2005) / 20 + table.dose / 50 - (table.stage == "mid") + table.o
    scores += 0.5 * (table.site == "a1")
    labels = {
        "logistic": 1 * (scores > random.logistic(size=count)),
        "poisson": random.poisson(np.exp(scores)),
        "squared": scores + random.standard_normal(count),
    }
    return table.assign(label=labels[loss])


def pooled_fit(loss, table, site_effect=False, weight=None, offset=None, intercept=True, **_):
    """Gaps take the column's mean. A category's first level with rows is its reference."""
    design = table.drop(columns=["label", "w", "o", "stage", "site"])
    design = design.fillna(design.mean())
    for name, levels in [("stage", LEVELS), ("site", sorted(set(table.site)))][: 1 + site_effect]:
        held = [level for level in levels if (table[name] == level).any()]
        design = design.assign(**{f"{name}={level}": table[name] == level for level in held[1:]})
    design = design.assign(intercept=1) if intercept else design
    terms = {"var_weights": weight and table[weight], "offset": offset and table[offset]}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = GLM(table.label, design.astype(float), FAMILIES[loss](), **terms)
        return model.fit(start_params=model.fit(tol=1e-13).params, tol=1e-13)


@dataclass
class Study:
    loss: str
    table: pd.DataFrame

    def problem(self, model=None, agents=None, training=None, **data):
        unused = {"site", "w", "o"} - {data.get("weight"), data.get("offset")}
        classes = {"classes": [0, 1]} if self.loss == "logistic" else {}
        network = network_of(
            [(0, 1), (1, 2), *[(2, 3)] * bool(agents)],
            agents=agents,
            model={"loss": self.loss, "l2": 0, "standard_errors": True, **classes, **(model or {})},
            data={"categories": {"stage": LEVELS}, **data},
            training=training or {},
            links={"timeout_seconds": 2},
        )
        shards = {name: load_shard(network, name) for name in network.relays}
        for name, part in self.table.groupby("site"):
            rows = part.drop(columns=[*unused, "label"])
            shards[name] = shard_from_arrays(network, name, rows, part.label)
        return Problem(network, shards)


def estimates(result):
    """The coefficients that the rows can tell, and their covariance."""
    covariance = np.array(result.inference.covariance)
    names = [*result.features, "intercept"][: len(covariance)]
    values = pd.Series([*result.weights, result.intercept][: len(names)], names)
    told = [name for name in names if name not in result.inestimable]
    return values[told], pd.DataFrame(covariance, names, names).loc[told, told]


def assert_equals(result, fit):
    values, covariance = estimates(result)
    assert sorted(values.index) == sorted(fit.params.index)
    fit_errors = fit.bse[values.index].to_numpy()
    np.testing.assert_allclose(values, fit.params[values.index], rtol=1e-6)
    difference = covariance - fit.cov_params().loc[values.index, values.index]
    assert abs(difference / np.outer(fit_errors, fit_errors)).max(axis=None) < 1e-6
    found = result.inference
    np.testing.assert_allclose(
        [found.rows, found.deviance, found.aic, found.dispersion],
        [fit.nobs, fit.deviance, fit.aic, fit.scale],
        rtol=1e-8,
    )
