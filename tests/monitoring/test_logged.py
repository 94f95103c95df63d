"""What a training loop logs shows wherever an agent is watched."""

import io
import time

from prometheus_client.parser import text_string_to_metric_families
from rich.console import Console

from p2pagent.monitoring.live import NetworkProgress, table_of
from p2pagent.monitoring.metrics import prometheus_text
from p2pagent.monitoring.screen import status_screen
from p2pagent.monitoring.status import AgentStatus


def status_of(name, **logged):
    figures = {"seconds": 1, "steps": 5, "disagreement": 0.5, "refusals": 0, "links": {}}
    return AgentStatus(
        agent=name, updated_at=time.time(), phase="training", logged=logged, **figures
    )


def test_the_status_and_the_metrics_have_each_figure_under_any_name():
    status = status_of("a", **{"loss": 0.25, 'a"\n': 2.0})
    assert "loss 0.25, 'a\"\\n' 2" in status_screen(status)
    families = text_string_to_metric_families(prometheus_text(status))
    samples = next(each.samples for each in families if each.name == "p2pagent_logged")
    assert {each.labels["name"]: each.value for each in samples} == status.logged


def test_the_live_view_has_each_sites_figures_and_their_mean():
    progress, screen = NetworkProgress(["a", "b"]), io.StringIO()
    progress.update("a", status_of("a", loss=1.0, validation=3.0, network_validation=4.0))
    progress.update("b", status_of("b", loss=2.0))
    Console(file=screen, width=120).print(table_of(progress, 20))
    headline, header, first, second = (line.split() for line in screen.getvalue().splitlines())
    assert " ".join(headline).endswith("loss 1.5, network_validation 4")
    assert (header[5:7], first[4:6], second[4:6]) == (
        ["loss", "validation"],
        ["1", "3"],
        ["2", "-"],
    )
