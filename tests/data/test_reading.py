import contextlib
import gzip
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from p2pagent.data import reading
from p2pagent.errors import InputError
from tests.data import fuzz
from tests.data.samples import CLEAN, SQUARED, assert_is_the_sample, load, save


def test_the_content_and_not_the_name_tells_the_format(tmp_path):
    assert_is_the_sample(load(save(tmp_path, CLEAN.replace(",", "\t"), "export.xls")))


def test_what_is_no_table_is_refused(tmp_path):
    for path, message in [
        (tmp_path / "absent.csv", r"absent\.csv: cannot read it: .*check the path"),
        (tmp_path, "is a folder"),
        (save(tmp_path, gzip.compress(gzip.compress(b"x")), "t.gz"), "unpack it"),
        (save(tmp_path, b"\x7fELF\x02\x01\x01\x00" + bytes(range(256)), "t.bin"), "is no table"),
    ]:
        with pytest.raises(InputError, match=message):
            load(path)


def test_a_file_past_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "MAX_DATA_FILE_BYTES", 10)
    with pytest.raises(InputError, match="over the limit"):
        load(save(tmp_path, CLEAN))


PIECES = [
    b"label",
    b"x",
    b"1",
    b"234",
    b"\xe9",
    b"\xff\xfe",
    b"\r\n",
    *(bytes([c]) for c in b",;.: \t\n\"'\0#-"),
]


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.sampled_from([b"", b"x,label\n", b"1 1:1\n"]), st.lists(st.sampled_from(PIECES)))
def test_any_text_gives_finite_numbers_or_a_message(tmp_path_factory, start, pieces):
    path = save(tmp_path_factory.getbasetemp(), start + b"".join(pieces[:14]), "fuzz.csv")
    with contextlib.suppress(InputError):
        table = load(path, SQUARED)
        assert table.rows.shape == (len(table.targets), len(table.features))
        assert np.isfinite(table.rows).all()


def test_no_format_brings_a_heavy_library_into_the_process(tmp_path):
    frame = pd.DataFrame({"x": [1.5], "label": [2]})
    frame.to_csv(tmp_path / "t.csv", index=False)
    frame.to_parquet(tmp_path / "t.parquet")
    frame.to_excel(tmp_path / "t.xlsx", index=False)
    np.savez(tmp_path / "t.npz", X=[[1.5]], y=[2])
    save(tmp_path, "2 1:1.5\n", "t.svm")
    program = """if True:
        import pathlib, sys
        from p2pagent.data import Columns, Source, read_frame
        for path in pathlib.Path(sys.argv[1]).iterdir():
            print(read_frame(Source(path), Columns("label")).rows)
        print({"pandas", "scipy", "sklearn", "pyarrow", "python_calamine"} & set(sys.modules))
    """
    output = subprocess.check_output([sys.executable, "-c", program, tmp_path], text=True)
    assert output.split() == ["[[1.5]]"] * 5 + ["set()"]


@pytest.mark.parametrize(
    "seeds", [range(100), pytest.param(range(100, 1500), marks=pytest.mark.slow)]
)
def test_a_damaged_table_gives_a_network_that_loads_or_a_message(seeds):
    assert 0.1 < np.mean([fuzz.trial(seed) for seed in seeds]) < 0.9
