import pytest

from p2pagent.errors import InputError
from p2pagent.results import LinkTraffic, Traffic, Wire, read_results, write_result
from tests.api.saved_results import result


def store(folder, name, neighbors="", **fields):
    links = dict.fromkeys(neighbors, LinkTraffic(sent=Traffic(), received=Traffic()))
    write_result(folder, result(agent=name, wire=Wire.summing(links, "kernel"), **fields))


@pytest.mark.parametrize("odd", [{"loss": "softmax"}, {"classes": [0, 1]}, {"features": ["a"]}])
def test_results_of_other_models_are_refused_unless_they_failed(tmp_path, odd):
    store(tmp_path, "a", "b")
    store(tmp_path, "b", "a", **odd)
    with pytest.raises(InputError, match=f"different {next(iter(odd))}.*new --out"):
        read_results(tmp_path)
    store(tmp_path, "b", "a", status="failed", **odd)
    assert list(read_results(tmp_path)) == ["a", "b"]


@pytest.mark.parametrize(
    "links",
    [
        {"a": "b", "b": "a", "c": "ab"},
        {"a": "b", "b": "a", "x": "y"},
        {"a": "b", "x": "y", "y": "x"},
    ],
)
def test_links_that_no_one_graph_has_are_refused(tmp_path, links):
    for name, neighbors in links.items():
        store(tmp_path, name, neighbors)
    with pytest.raises(InputError, match="different networks"):
        read_results(tmp_path)


def test_far_ends_of_one_network_may_order_and_spell_their_columns_differently(tmp_path):
    store(tmp_path, "a", "b")
    store(tmp_path, "d", "c", features=["B", "A"])
    assert list(read_results(tmp_path)) == ["a", "d"]
