"""A message keeps its code wherever it goes."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import ppci_nb as ppci
from ppci_nb.display.topic import plain
from ppci_nb.errors import Message
from ppci_nb.report import storage


def facts(message):
    return str(message), message.code, message.option, message.column


@pytest.fixture(scope="module")
def small():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=30), "z": rng.normal(size=30)})
    with pytest.warns(ppci.PPCIWarning) as caught:
        result = ppci.estimate(data, outcome="y", estimand=ppci.Mean())
    return result, [warning.message for warning in caught]


@pytest.mark.parametrize("column", [None, "age", 3, np.int64(3), pd.Timestamp("2020-01-01")])
def test_a_message_survives_in_any_part_of_a_record(column, small, tmp_path):
    message = Message("Too few rows.", "small-sample", option="by", column=column)
    record = plain({"deep": [{"down": (message,)}], "by_name": {"$message": "a user's key"}})
    storage.write({**small[0]._records, "odd": record}, tmp_path / "fit.nc")
    saved = storage.read(tmp_path / "fit.nc")["odd"]
    for back in (saved, pickle.loads(pickle.dumps(record)), copy.deepcopy(record)):
        assert facts(back["deep"][0]["down"][0]) == facts(message)
        assert back["by_name"] == {"$message": "a user's key"}


def test_errors_and_warnings_cross_to_another_process_with_their_codes():
    error = ppci.InputError("No such column.", code="unknown-column", option="by", column="age")
    warning = ppci.PPCIWarning(Message("Too few rows.", "small-sample", column="age"))
    assert facts(warning) == ("Too few rows.", "small-sample", None, "age")
    for raised in (error, warning):
        assert facts(pickle.loads(pickle.dumps(raised))) == facts(raised)


def test_a_result_has_the_codes_that_were_issued(small, tmp_path):
    result, issued = small
    result.save(tmp_path / "fit.nc")
    assert [warning.code for warning in issued] == ["small-sample"]
    for same in (result, ppci.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(result))):
        assert [warning.code for warning in same.warnings] == ["small-sample"]
        assert same.to_dict()["warning_codes"] == ["small-sample"]
        assert [type(text) for text in same.to_dict()["warnings"]] == [str]
