import gzip
import json

import numpy as np
import pytest

import ppci_nb as ppci
from ppci_nb.analysis import analyse


def lines(count=200):
    rng = np.random.default_rng(0)
    records = (
        {
            "id": 2**60 + row,
            "doc": {"text": "née\u2028à"},
            "judge": None if row == 3 else {"score": [score]},
            **({"y": score + rng.normal()} if row % 2 else {}),
        }
        for row, score in enumerate(rng.normal(size=count).tolist())
    )
    return [json.dumps(record, ensure_ascii=False) for record in records]


@pytest.mark.parametrize("name", ["run.jsonl", "run.txt", "run.jsonl.gz"])
def test_nested_fields_become_columns(name, tmp_path):
    content = ("\ufeff" + "\r\n\r\n".join(lines())).encode()
    (tmp_path / name).write_bytes(gzip.compress(content) if name.endswith("gz") else content)
    frame = ppci.File(tmp_path / name).read()
    assert list(frame.columns) == ["id", "doc.text", "judge.score", "y"]
    assert frame.id.nunique() == 200 and frame["doc.text"][0] == "née\u2028à"
    assert frame["judge.score"].isna().sum() == 1 and frame.y.count() == 100


@pytest.mark.parametrize("into_a_letter", [False, True])
def test_a_last_line_that_is_cut_short_is_left_out_with_a_warning(into_a_letter, tmp_path):
    last = '{"doc": {"text": "é'.encode()[: -1 if into_a_letter else -2]
    (path := tmp_path / "run.jsonl").write_bytes("\n".join([*lines(), ""]).encode() + last)
    assert ppci.File(path).read()["doc.text"][0] == "née\u2028à"
    options = {
        "outcome": "y",
        "estimand": ppci.Mean(),
        "predictions": "judge.score",
        "covariates": [],
    }
    for tables in ({"data": path}, {"data": ppci.File(path).read().dropna(), "unlabeled": path}):
        warnings = [one for one in analyse(**tables, **options).warnings if one.code == "cut-short"]
        assert len(warnings) == 1 and "Line 201" in warnings[0]


@pytest.mark.parametrize("bad", ['{"id": 1,', "[1, 2]", '{"a.b": 1, "a": {"b": 2}}'])
def test_a_bad_line_is_named_by_its_number(bad, tmp_path):
    (path := tmp_path / "run.jsonl").write_text("\n".join([*lines(4), bad, *lines(2)]), "utf-8")
    with pytest.raises(ppci.InputError, match=r"Line 5 of run\.jsonl"):
        ppci.File(path).read()
