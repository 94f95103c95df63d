import pytest

from p2pagent.errors import InputError
from tests.data.samples import CLEAN, SQUARED, assert_is_the_sample, load, save


@pytest.mark.parametrize(
    ("page", "feature", "labels"),
    [
        ("cp1251", "возраст", ["да", "нет"]),
        ("cp1250", "długość", ["zdrowy", "zła"]),
        ("gbk", "年龄", ["健康", "患病"]),
        ("cp932", "年齢", ["陽性", "陰性"]),
    ],
)
def test_the_classes_tell_the_code_page(tmp_path, page, feature, labels):
    path = save(tmp_path, f"{feature},label\n1,{labels[1]}\n2,{labels[0]}\n".encode(page))
    table = load(path, {"loss": "logistic", "classes": labels})
    assert (table.features, table.targets.tolist()) == ((feature,), [1, 0])


def test_western_text_is_read_as_cp1252_and_says_so(tmp_path, caplog):
    table = load(save(tmp_path, "größe (°C),label\n1,2\n".encode("cp1252")), SQUARED)
    assert table.features == ("größe (°C)",)
    assert 'confirm or correct that with encoding = "cp1252"' in caplog.text


def test_another_script_with_nothing_to_tell_it_by_needs_the_key(tmp_path, caplog):
    path = save(tmp_path, "возраст,label\n1,2\n".encode("cp1251"))
    with pytest.raises(InputError, match=r"not UTF-8.*encoding = .* under \[agents.a0\]"):
        load(path, SQUARED)
    assert load(path, SQUARED, agent={"encoding": "cp1251"}).features == ("возраст",)
    assert not caplog.text


def test_the_code_page_of_an_ignored_column_does_not_matter(tmp_path, caplog):
    path = save(tmp_path, "name,x,label\nИванов,1,2\n".encode("cp1251"))
    assert load(path, SQUARED, ignore=["name"]).rows.tolist() == [[1]]
    assert not caplog.text


def test_a_file_of_mixed_encodings_is_refused(tmp_path):
    path = save(tmp_path, "größe,note,label\n".encode() + "1,é,2\n".encode("cp1252"))
    with pytest.raises(InputError, match="not UTF-8"):
        load(path, SQUARED, ignore=["note"])


def test_a_byte_order_mark_outranks_the_key(tmp_path):
    assert_is_the_sample(load(save(tmp_path, CLEAN.encode("utf-16")), encoding="cp1252"))


@pytest.mark.parametrize(
    ("encoding", "message"),
    [("utf-8", "row 3: is not utf-8"), ("ansi-ish", "unknown encoding"), ("hex", "unknown enc")],
)
def test_a_wrong_encoding_is_refused(tmp_path, encoding, message):
    path = save(tmp_path, "x,label\n1,sain\n2,guéri\n".encode("cp1252"))
    with pytest.raises(InputError, match=message):
        load(path, encoding=encoding)
