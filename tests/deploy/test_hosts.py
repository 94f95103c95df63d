import re

from hypothesis import example, given
from hypothesis import strategies as st

from p2pagent.deploy.hosts import host_names


@given(st.lists(st.text("aA1_.-ü東", min_size=1, max_size=63), unique=True, max_size=8))
@example(["a_b", "a.b", "a-b", "summary", "Prepare", "localhost", "東京", "大阪", "0x7f"])
@example(["x" * 63, "x" * 62, "x" * 49 + "_y"])
def test_any_names_become_distinct_dns_labels_in_any_order(names):
    hosts = host_names(names)
    assert len(set(hosts.values()) - {"prepare", "summary", "localhost"}) == len(names)
    for host in hosts.values():
        assert re.fullmatch(r"[a-z]([a-z0-9-]*[a-z0-9])?", host)
        assert len(f"{host}-results") <= 63
    assert host_names(names[::-1]) == hosts


def test_a_good_name_is_kept_and_others_stay_recognizable():
    hosts = host_names(["A_b", "a-b", "Zürich", "7"])
    assert (hosts["a-b"], hosts["Zürich"], hosts["7"]) == ("a-b", "zurich", "agent-7")
    assert hosts["A_b"].startswith("a-b-")
