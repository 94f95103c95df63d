"""A description against pandas, and what a site keeps to itself."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from p2pagent.config import parse_network
from p2pagent.config.analyses import analyses_of
from p2pagent.data.summaries import Numbers
from p2pagent.study.site import SiteDescription
from p2pagent.study.site_table import SiteTable
from tests.study.clinics import analysis, clinics, described, keys_of, pooled, told_counts

TABLES = clinics(300)
ROWS = pooled(TABLES)


def offer(table, least=None, **keys):
    network = parse_network(keys_of(["north"], analyses={"it": {"describe": True, **keys}}))
    return SiteDescription(*analyses_of(network), SiteTable(network, "north", table), least).offer()


def test_counts_means_and_deviations_are_those_of_pandas_in_all_by_site_and_by_group():
    cells = described(analysis(TABLES, describe=["age", "bmi", "stage"], by="smoker"))
    for group, site in itertools.product(["", "no", "yes"], ["", *TABLES]):
        rows = ROWS[(ROWS.smoker == (group or ROWS.smoker)) & (ROWS.site == (site or ROWS.site))]
        for name in ("age", "bmi"):
            cell, column = cells[name, "", group, site], rows[name]
            assert (cell.n, cell.missing) == (column.count(), column.isna().sum())
            assert (cell.mean, cell.sd) == pytest.approx((column.mean(), column.std()), rel=1e-12)
            quartiles = column.quantile([0.25, 0.5, 0.75]).tolist()
            assert [cell.q1, cell.median, cell.q3] == pytest.approx(quartiles, abs=0.1 * cell.sd)
        for level, count in rows.stage.value_counts().items():
            assert cells["stage", level, group, site].n == count
    assert cells["smoker", "yes", "", ""].n == (ROWS.smoker == "yes").sum()


@pytest.mark.parametrize("seed", range(30))
def test_a_quartiles_rank_is_off_by_at_most_three_runs_a_site(seed):
    random = np.random.default_rng(seed)
    sizes = random.integers(3, 2000, random.integers(1, 6))
    sites = [np.sort(random.lognormal(random.normal(0, 3), 1, n).round(seed % 4)) for n in sizes]
    found = Numbers.joined([Numbers.of(each, 3) for each in sites]).quantiles([0.25, 0.5, 0.75])
    values, slack = np.concatenate(sites), sum(3 * max(np.ceil(n / 100), 4) for n in sizes)
    for share, quartile in zip([0.25, 0.5, 0.75], found, strict=True):
        below, up_to = (values < quartile - 1e-9).sum(), (values <= quartile + 1e-9).sum()
        assert below - slack <= share * len(values) <= up_to + slack


def test_no_value_of_a_single_row_or_of_an_identifier_is_sent():
    random = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "amount": random.lognormal(size=101),
            "who": [f"Person{row}" for row in range(101)],
            "number": np.arange(7001, 7102),
            "patient_id": random.permutation(9000)[:101] + 1000,
            "born": random.integers(1950, 2000, 101) * 10000 + 615,
            "note": ["seen at home by her son"] + ["none"] * 100,
        }
    )
    sent = offer(table)
    numbers = [float(each) for each in re.findall(r"\d+\.?\d*", sent.model_dump_json())]
    assert not np.isclose(table.amount.values[:, None], numbers, rtol=1e-9).any()
    assert max(numbers) < 1000 and not re.search("Person|home", sent.model_dump_json())
    assert [each.kind for each in sent.summary.variables] == ["numbers", *["withheld"] * 5]


def test_the_extremes_leave_no_trace_in_the_blocks():
    values = np.arange(30.0)
    outlying = Numbers.of(np.r_[-1e6, values[1:-1], 1e6], 3)
    assert outlying.blocks == Numbers.of(values, 3).blocks


def tables_of_counts(levels, groups):
    return st.lists(
        st.lists(st.sampled_from([0, 1, 2, 3, 4, 9]), min_size=groups, max_size=groups),
        min_size=levels,
        max_size=levels,
    )


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    st.tuples(st.integers(1, 4), st.integers(1, 3)).flatmap(lambda size: tables_of_counts(*size))
)
def test_no_small_cell_is_sent_or_can_be_had_by_subtraction(counts):
    counts = np.array(counts)
    cells = [(f"l{a}", f"g{b}") for (a, b), count in np.ndenumerate(counts) for _ in range(count)]
    if not cells:
        return
    listed = {"x": [f"l{a}" for a in range(4)], "g": [f"g{b}" for b in range(3)]}
    summary = offer(pd.DataFrame(cells, columns=["x", "g"]), by="g", categories=listed).summary
    assert not {1, 2} & {*told_counts(summary), summary.rows}
    if summary.rows is None:
        return
    # Each figure that is told is a sum of cells. No small cell may follow from those sums.
    (variable,), levels, groups = summary.variables, *np.indices(counts.shape)
    sums = [levels >= 0, *(groups == int(g[1]) for g in summary.groups)]
    sums += [levels == int(level[1]) for level in variable.whole.levels]
    for group, cell in variable.groups.items():
        sums += [(groups == int(group[1])) & (levels == int(each[1])) for each in cell.levels]
    known = np.array(sums, float).reshape(len(sums), -1)
    for cell in np.eye(counts.size)[np.isin(counts, (1, 2)).ravel()]:
        ends = [
            linprog(sign * cell, A_eq=known, b_eq=known @ counts.ravel()).fun for sign in (1, -1)
        ]
        assert -ends[1] - ends[0] >= 1


def with_south(**columns):
    return TABLES | {"south": TABLES["south"].assign(**columns)}


def test_a_rare_level_takes_another_with_it_and_the_totals_that_need_them():
    result = analysis(with_south(stage=["I"] * 200 + ["II"] * 99 + ["III"]), describe=["stage"])
    cells = {key[1::2]: cell.n for key, cell in described(result).items()}
    assert (cells["I", "south"], cells["", "south"]) == (200, 300)
    assert {cells[key] for key in itertools.product(["II", "III"], ["south", ""])} == {"suppressed"}
    assert cells["III", "north"] == (TABLES["north"].stage == "III").sum()


@pytest.mark.parametrize(
    "values", [[0] * 299 + [1], [1] * 200 + [2] * 98 + [3] * 2, [np.nan] * 298 + [4, 5]]
)
def test_a_mean_that_tells_of_a_few_rows_is_suppressed(values):
    cells = described(analysis(with_south(grade=values), describe=["grade"]))
    assert cells["grade", "", "", "south"].mean == cells["grade", "", "", ""].sd == "suppressed"
    assert cells["grade", "", "", "north"].mean == pytest.approx(TABLES["north"].grade.mean())


def test_a_small_group_cannot_be_had_from_the_others():
    tables = with_south(stage=["I"] * 200 + ["II"] * 99 + ["III"])
    cells = described(analysis(tables, describe=["age"], by="stage"))
    assert [cells["age", "", group, "south"].n for group in ("", "I", "II", "III")] == [
        300,
        200,
        "suppressed",
        "suppressed",
    ]
    assert cells["age", "", "", ""].mean == pytest.approx(ROWS.age.mean())


@pytest.mark.parametrize(("least", "count"), [(None, 4), (5, "suppressed"), (1, 4)])
def test_each_site_sets_its_own_floor(least, count):
    tables = with_south(smoker=["no"] * 296 + ["yes"] * 4)
    result = analysis(tables, describe=["smoker"], min_counts={"south": least})
    assert described(result)["smoker", "yes", "", "south"].n == count


def test_a_site_with_too_few_rows_tells_nothing():
    assert offer(TABLES["north"][:2]).model_dump(exclude_defaults=True) == {
        "summary": {"rows": None}
    }


def test_alike_sites_bring_no_doubt_but_the_identifier():
    doubts = analysis(TABLES, describe=True).study.doubts
    assert doubts == ["'patient' at north, south, west looks like an identifier or free text"]


@pytest.mark.parametrize(
    ("tables", "doubt"),
    [
        (with_south(cost=TABLES["south"].cost / 1000), "'cost' is mostly 0.499 to 0.614 at south"),
        (with_south(grade=TABLES["south"].grade - 1), "'grade' has 0, 1, 2 at south, but 1, 2, 3"),
        (with_south(smoker=["n", "y"] * 150), "'smoker' has 'n', 'y' at south"),
        (
            with_south(smoker=[0, 1] * 150),
            "'smoker' holds text at north, west, but numbers at south",
        ),
        (with_south(age=[999] * 9 + [*TABLES["south"].age[9:]]), "'age' at south has 999"),
        (
            with_south(crp=["<1"] * 9 + [*TABLES["south"].crp[9:]]),
            "'crp' at south holds numbers and",
        ),
        (with_south(extra=1.5), "'extra' is no column at north, west"),
    ],
)
def test_the_checks_of_init_run_on_the_summaries(tables, doubt):
    (found,) = analysis(tables, describe=True, ignore=["patient"]).study.doubts
    assert found.startswith(doubt)
