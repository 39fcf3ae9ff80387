"""Files that the releases wrote open whole. `write.py` made them, and says what is compared."""

import json
import pickle
import shutil
from pathlib import Path

import pytest

import ppci_nb as ppci
from tests.compatibility import write

HERE = Path(__file__).parent
RESULTS = sorted(
    f"{path.parent.name}/{path.stem}"
    for path in HERE.glob("*/*.nc")
    if path.parent.name != "earlier"
)
WARNED = ["no-overlap", "poor-overlap", "small-sample"]
PROSE = {"finding", "advice"}
RETITLED = {"Missed curves": "Leftover bias"}
CODES = {
    "7e1ec05/ape": ["small-sample", "influential-rows"],
    "7e1ec05/att-tmle": ["small-sample"],
    "7e1ec05/draws": ["few-draws", "not-converged"],
    "7e1ec05/warned": WARNED,
    "6ef70cf/ape": ["small-sample"],
    "6ef70cf/att-tmle": ["small-sample"],
    "6ef70cf/copies-unseen": ["repeated-rows", "unseen-level"],
    "6ef70cf/draws": ["few-draws", "not-converged"],
    "6ef70cf/outcomes": ["small-sample"],
    "6ef70cf/warned": WARNED,
}


def differences(then, now, where=""):
    """What is lost or changed. A later release may add keys."""
    if isinstance(then, dict) and isinstance(now, dict):
        for key, value in then.items():
            same = now.get(RETITLED.get(key, key), "absent")
            if key not in PROSE or same == "absent":
                yield from differences(value, same, f"{where}/{key}")
    elif isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        for place, pair in enumerate(zip(then, now, strict=True)):
            yield from differences(*pair, f"{where}/{place}")
    elif now != (
        pytest.approx(then, _tolerance(where), 1e-12, True) if isinstance(then, float) else then
    ):
        yield f"{where}: {then!r} is now {now!r}"


def _tolerance(where):
    """Those releases lost half the digits of a robustness value to a cancellation."""
    return 1e-7 if where.endswith("robustness_value") else 1e-9


def expected(name):
    return json.loads((HERE / f"{name}.json").read_text())


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_shows_what_it_did_and_saves_again(name, tmp_path):
    result = ppci.load(HERE / f"{name}.nc")
    result.save(tmp_path / "again.nc")
    for same in (result, ppci.load(tmp_path / "again.nc")):
        assert list(differences(expected(name), write.shown(same))) == []
        assert [warning.code for warning in same.warnings] == CODES.get(name, [])


@pytest.mark.arviz
@pytest.mark.parametrize("name", RESULTS)
def test_a_result_has_every_output(name):
    result, then = ppci.load(HERE / f"{name}.nc"), expected(name)
    text, page = " ".join(str(result).split()), result._repr_html_()
    for title in (RETITLED.get(title, title) for title in then["checks"]):
        assert title in text and title in page
    assert "References" in result.methods()
    assert r"\toprule" in result.to_latex()
    draws = result.to_arviz().posterior["theta"]
    assert float(draws.median()) == pytest.approx(result.estimate, abs=0.3 * result.se)


def test_every_kind_of_plot_is_drawn_from_each_format():
    first_with = {}
    for name in RESULTS:
        for kind in expected(name)["plots"]:
            first_with.setdefault((Path(name).parent, kind), name)
    for (_, kind), name in first_with.items():
        assert ppci.load(HERE / f"{name}.nc").plot(kind).get_label()


@pytest.mark.parametrize("release", ["7e1ec05", "6ef70cf"])
def test_a_pickle_opens(release):
    result = pickle.loads((HERE / release / "warned.pickle").read_bytes())
    assert list(differences(expected(f"{release}/warned"), write.shown(result))) == []
    assert [warning.code for warning in result.warnings] == WARNED


def test_notes_on_reading_the_report_stay_out_of_the_methods():
    result = ppci.load(HERE / "6ef70cf" / "lift.nc")
    assert "The figures in the checks" in result._repr_html_()
    assert "The figures in the checks" not in result.methods()


def test_a_narrower_check_of_format_1_claims_no_more_than_it_did():
    for release, is_narrow in (("7e1ec05", True), ("6ef70cf", False)):
        page = ppci.load(HERE / release / "ame.nc")._repr_html_()
        assert ("only for squares and products" in page) == is_narrow


@pytest.fixture
def labels(tmp_path):
    """Copies, as opening a store may write to it."""
    for name in ("labels.db", "chosen.csv", "sheet.csv", "sheet.xlsx"):
        shutil.copy(HERE / "6ef70cf" / name, tmp_path)
    return tmp_path


def test_a_label_store_and_sheets_give_their_labels(labels):
    then = expected("6ef70cf/collected")
    assert list(differences(then, write.collected(labels))) == []
    counts = [sum(y == place % 3 for place, y in enumerate(table["y"])) for table in then.values()]
    assert counts == [4, 10, 10]


def test_a_label_store_resumes(labels):
    question = {"outcome": "y", "estimand": ppci.Mean()}
    widget = ppci.label(write.posts(), path=labels / "labels.db", **question)
    then = expected("6ef70cf/collected")["labels.db"]
    assert list(differences(then, write.as_json(widget.table))) == []
