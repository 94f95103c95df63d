"""What each agent receives, recorded and examined as a curious one would."""

from binascii import crc_hqx
from collections import defaultdict

import numpy as np
import pytest
from scipy.stats import chisquare

from p2pagent.comm import Kind, Reader, Writer
from p2pagent.comm.all_reduce import Communicator
from p2pagent.errors import ProtocolError
from p2pagent.jobs.codecs.moments import read_moments
from p2pagent.jobs.identity import DIGEST_BYTES
from p2pagent.jobs.meeting import Meeting
from p2pagent.jobs.record_sum import write_record
from p2pagent.secure.fixed_point import WIDE
from p2pagent.secure.masks import Masks
from p2pagent.secure.sums import _HEADER, _Nonces
from tests.study.clinics import SITES, followed_up, pooled, simulated
from tests.study_trials import run_trial

TABLES = followed_up()
MODEL = {"formula": "cost ~ age + crp", "loss": "squared", "standardize": True}
STUDY = {
    "table": {"describe": ["age", "stage"], "by": "smoker"},
    "cost": MODEL,
    "relapse": {
        "formula": "relapse ~ bs(age, df=4) + stage",
        "covariance": "robust",
        "validation": "pooled",
    },
    "survival": {"formula": "Surv(months, died) ~ age", "standard_errors": True},
}


def record(monkeypatch, analyses, tables=TABLES, *, secure):
    """By receiver and sender: each message's kind, the class of its sum, and the rest."""
    received, take = defaultdict(list), Meeting._take if secure else Communicator.receive

    def spy(self, neighbor, message, *now):
        reader, of_sum = Reader(message.body), message.kind in (Kind.SUM, Kind.RESULT)
        kind = (reader.raw(2), reader.natural())[0] if of_sum else None
        name = self.name if secure else self.keeper._name
        received[name, neighbor].append((message.kind, kind, reader.raw(reader.remaining)))
        return take(self, neighbor, message, *now)

    with monkeypatch.context() as patch:
        patch.setattr(*((Meeting, "_take") if secure else (Communicator, "receive")), spy)
        results = simulated(tables, secure_aggregation=secure, analyses=analyses)
    assert results["hub"].status == "converged"
    return received


def parts(messages, name):
    key = crc_hqx(name.encode(), 0).to_bytes(2)
    return [body[1:] for kind, of, body in messages if (kind, of) == (Kind.SUM, key)]


def moments_in(messages):
    """Whatever has the shape of two columns' sums, read as the root would read their total."""
    for body in parts(messages, "_MaskedSum"):
        if len(slots := WIDE.unpack(body[_HEADER:], 1)) == 12 and slots[0]:
            rows, sums, squares = np.array(slots[:8], object).reshape(2, 4).T[:3]
            yield np.array([[*map(WIDE.value, each // rows)] for each in (sums, squares)])


def is_of_south(moments):
    columns = TABLES["south"][["age", "crp"]]
    return np.allclose(moments, [columns.mean(), (columns**2).mean()], rtol=0.01)


def test_an_ordinary_relay_learns_a_sites_mean_and_second_moments(monkeypatch):
    (body, *_) = parts(
        record(monkeypatch, {"it": MODEL}, secure=False)["hub", "south"], "_MomentsSum"
    )
    moments = read_moments(Reader(body[DIGEST_BYTES:]), 2)
    assert is_of_south([moments.means, moments.means**2 + moments.deviations**2])


def test_no_agent_of_a_secure_run_does_and_that_is_by_the_masks(monkeypatch):
    received = record(monkeypatch, {"it": MODEL}, secure=True)
    found = [each for messages in received.values() for each in moments_in(messages)]
    assert len(found) >= 3
    assert not any(map(is_of_south, found))
    monkeypatch.setattr(Masks, "mask", lambda *_: 0)
    unmasked = record(monkeypatch, {"it": MODEL}, secure=True)["hub", "south"]
    assert any(map(is_of_south, moments_in(unmasked)))


def test_all_that_goes_up_is_uniform_but_for_the_census_and_the_nonces(monkeypatch):
    received = record(monkeypatch, STUDY, secure=True)
    for messages in filter(lambda own: parts(own, "_MaskedSum"), received.values()):
        octets = np.frombuffer(b"".join(parts(messages, "_MaskedSum")), np.uint8)
        for sample in (octets, octets[1:] - octets[:-1], octets[64:] ^ octets[:-64]):
            assert chisquare(np.bincount(sample, minlength=256)).pvalue > 1e-5
        known = sum(len(parts(messages, name)) for name in ("_MaskedSum", "_Nonces"))
        assert (
            sum(kind == Kind.SUM for kind, *_ in messages) == known + 2
        )  # the census, and the end


def test_the_sizes_of_what_goes_up_do_not_depend_on_who_has_which_rows(monkeypatch):
    rows = pooled(TABLES).drop(columns="site").sort_values(["stage", "age"])
    dealt = dict(zip(SITES, [rows[:60], rows[60:250], rows[250:]], strict=True))
    analyses = {"it": {"formula": "cost ~ age + stage", "loss": "squared", "covariance": "robust"}}
    records = (record(monkeypatch, analyses, tables, secure=True) for tables in (TABLES, dealt))
    ours, theirs = (
        {link: [*map(len, parts(own, "_MaskedSum"))] for link, own in r.items()} for r in records
    )
    assert ours == theirs
    assert ours["hub", "south"] == ours["hub", "west"]


def test_nonces_that_a_relay_replays_are_refused():
    nonces = _Nonces(dict[str, str], dict[str, str], dict, own=("north", "new"))
    replayed = bytes(write_record(Writer(), dict[str, str], {"north": "old", "south": "old"}))
    with pytest.raises(ProtocolError):
        nonces.read_result(Reader(replayed))


def test_masks_that_do_not_cancel_fail_the_analysis(monkeypatch):
    mask = Masks.mask
    monkeypatch.setattr(
        Masks, "mask", lambda self, label, size: mask(self, label + b"%d" % id(self), size)
    )
    result = simulated(TABLES, secure_aggregation=True, analyses={"it": MODEL})["hub"]
    assert "masks did not cancel" in result.reason


@pytest.mark.parametrize("seed", range(4))
def test_a_secure_study_outlasts_faults(seed):
    run_trial(seed, is_secure=True)


@pytest.mark.slow
def test_many_more_secure_studies():
    assert {run_trial(seed, is_secure=True) for seed in range(4, 44)} == {
        "whole",
        "without some agents",
    }
