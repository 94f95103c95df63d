import itertools
from html.parser import HTMLParser
from xml.etree.ElementTree import TreeBuilder

import numpy as np
import pytest

from p2pagent.config import Graph
from p2pagent.init import graphs
from p2pagent.reports.page import render_page
from p2pagent.reports.page.graph_layout import positions
from p2pagent.results import LinkTraffic, Sample, Traffic, Wire
from tests.api.saved_results import result

HISTORY = [(0.0, 0, 1.0), (1.0, 3000, 1e-2), (4.0, 4000, 1e-4), (5.0, 5000, 0.0)]


def results_of(pairs, count, history=HISTORY, **fields):
    """Agent k sends k + 1 kB on each link, of which a quarter is payload."""

    def traffic(sender):
        return Traffic(messages=1, payload_bytes=250 * (sender + 1), ip_bytes=1000 * (sender + 1))

    def wire(k):
        others = [a + b - k for a, b in pairs if k in (a, b)]
        links = {f"a{j}": LinkTraffic(sent=traffic(k), received=traffic(j)) for j in others}
        return Wire.summing(links, "simulated" if fields.get("simulated") else "kernel")

    samples = [Sample(seconds=s, ip_bytes=b, distance=d) for s, b, d in history]
    return {
        f"a{k}": result(agent=f"a{k}", wire=wire(k), history=samples, **fields)
        for k in range(count)
    }


def parsed(results, title="run"):
    builder = TreeBuilder()

    class Parser(HTMLParser):
        def handle_starttag(self, name, attributes):
            builder.start(name, dict(attributes))
            if name == "meta":
                builder.end(name)

        def handle_endtag(self, name):
            builder.end(name)

        def handle_data(self, text):
            builder.data(text)

    Parser().feed(render_page(results, title))
    return builder.close()


def words(element):
    return "".join(element.itertext())


def test_curves_are_logarithmic_in_distance_and_linear_in_time_and_bytes():
    page = parsed(results_of([(0, 1)], 2))
    for figure, share in zip(page.iterfind(".//main/figure"), (1 / 4, 3 / 4), strict=False):
        points = figure.find(".//polyline").get("points").split()[1:]
        first, middle, last = np.array([point.split(",") for point in points], float)
        assert (middle - first) / (last - first) == pytest.approx([share, 1 / 2], abs=1e-3)
        assert (last > first).all()


def test_a_link_shows_both_directions_also_where_one_end_left_no_result():
    results = results_of(graphs.path(3), 3, status="stopped")
    del results["a2"]
    page = parsed(results)
    links = {words(line): line for line in page.iterfind(".//line[@class='link']")}
    assert list(links) == ["a0 and a1: 3.0 kB", "a1 and a2: 5.0 kB"]
    thin, thick = (float(line.get("stroke-width")) for line in links.values())
    assert thin / thick == pytest.approx(3 / 5)
    assert words(page.find(".//h1")) == "run: 3 agents, 2 stopped, 1 absent"


def test_bars_and_the_table_set_payload_against_the_rest():
    page = parsed(results_of([(0, 1)], 2))
    widths = np.array([bar.get("width") for bar in page.iter("rect")], float)
    assert widths / widths[0] == pytest.approx([1, 3, 2, 6])
    assert "Payload is 25%" in words(page)
    assert [words(cell) for cell in page.find("body/div//tbody/tr")][-3:] == [
        "2",
        "750 B",
        "3.0 kB",
    ]


def test_it_says_how_the_run_ended_and_that_it_was_simulated():
    results = results_of([(0, 1)], 2, status="failed", reason="it diverged", simulated=True)
    text = words(parsed(results).find("body"))
    assert "failed: it diverged." in text
    assert "This run was simulated" in text


@pytest.mark.parametrize("count", [1, 2, 10, 100])
@pytest.mark.parametrize(
    "history", [HISTORY, [], [(0, 0, 1)], [(1e-9, 1, 1e-300), (1e7, 1, 1e300)]]
)
def test_every_agent_is_drawn_inside_the_picture(count, history):
    page = parsed(results_of(graphs.grid(count), count, history))
    picture = page.find(".//svg[@aria-label='the graph']")
    corner = np.array(picture.get("viewbox").split()[2:], float)
    spots = np.array([(each.get("cx"), each.get("cy")) for each in picture.iter("circle")], float)
    assert len(spots) == count
    assert ((spots > 0) & (spots < corner)).all()


@pytest.mark.parametrize("shape", graphs.GRAPHS.values())
def test_no_two_agents_share_a_spot(shape):
    points = positions(Graph(map(str, range(10)), [(str(a), str(b)) for a, b in shape(10)]))
    assert min(np.linalg.norm(a - b) for a, b in itertools.combinations(points, 2)) > 0.15


def test_names_and_labels_stay_text_and_nothing_is_loaded():
    odd = '<b class="x">R&D</b></title>'
    plain = results_of([(0, 1)], 2)
    links = Wire.summing({odd: plain["a0"].wire.links["a1"]}, "kernel")
    changes = {"wire": links, "label": odd, "classes": [odd], "reason": odd}
    page = parsed({"a0": plain["a0"].model_copy(update=changes)}, title=odd)
    assert page.find(".//*[@class='x']") is None
    assert f"Label: {odd}. Classes: {odd}." in words(page)
    assert f"{odd}: no result in this folder" in map(words, page.iter("circle"))
    assert not any(each.tag == "script" or {"src", "href"} & {*each.attrib} for each in page.iter())


def test_one_sites_converged_result_calls_nobody_absent():
    text = words(parsed({"a0": results_of(graphs.path(3), 3)["a0"]}).find("body"))
    assert "results are not in this folder" in text and "absent" not in text


def test_the_forest_plot_sets_each_interval_around_its_estimate():
    covariance = np.diag([0.25, 0.04, 1]).tolist()
    inference = {"rows": 9, "deviance": 1, "aic": 7, "dispersion": 1, "covariance": covariance}
    page = parsed(results_of([], 1, inference=inference, features=["<b>a</b>", "b"]))
    _, first, second, _ = page.iterfind(".//section//tbody/tr")
    assert [words(cell) for cell in first][:2] == ["<b>a</b>", "1"]

    def places(row):
        null, interval = (row.find(f".//line[@class='{kind}']") for kind in ("null", "interval"))
        marks = (
            null.get("x1"),
            interval.get("x1"),
            row.find(".//circle").get("cx"),
            interval.get("x2"),
        )
        return np.array([float(mark.rstrip("%")) for mark in marks])

    found = np.array([places(first), places(second)])
    found = (found[:, 1:] - found[:, :1]) / (found[0, 2] - found[0, 0])
    assert found == pytest.approx(np.array([[0.02, 1, 1.98], [-2.392, -2, -1.608]]), abs=0.02)


@pytest.mark.parametrize("loss", [{}, {"loss": "squared", "classes": None}])
@pytest.mark.parametrize("size", [0, 1e-300, 1e-5, 0.3, 3, 800, 1e90])
def test_the_forest_plots_axis_has_labels_at_any_size(size, loss):
    page = parsed(results_of([], 1, weights=[size, -size / 3], **loss))
    assert 2 <= len(page.findall(".//section//text")) <= 9
