"""Parquet and Feather against PyArrow and pandas; Excel against what its sheet shows; limits."""

import datetime
import gzip
import re
import struct
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from openpyxl.worksheet.formula import ArrayFormula

from ppci_nb import File, InputError
from ppci_nb.io import limits
from tests.data.helpers import assert_same_study, says, study, trial

TABLE = trial(60)


def test_linked_partitions_are_read_and_broken_links_refused(tmp_path):
    TABLE.to_parquet(root := tmp_path / "t", partition_cols=["region"])
    (root / "region=south").rename(tmp_path / "away")
    (root / "region=south").symlink_to(tmp_path / "away")
    assert sorted(File(root.as_uri()).read().y) == sorted(TABLE.y)
    (root / "region=north" / "up").symlink_to(root)
    with pytest.raises(InputError, match="links to a folder that holds it"):
        File(root).read()
    (root / "region=north" / "up").unlink()
    (tmp_path / "away").rename(tmp_path / "gone")
    with pytest.raises(InputError, match="link to nothing"):
        File(root).read()


def test_what_spark_writes(tmp_path):
    times = [datetime.datetime(2024, 5, 1), datetime.datetime(9999, 12, 31)]
    for folder in ("k=01", "k=1", "k=a%3Ab", "k=__HIVE_DEFAULT_PARTITION__", "_temporary/0"):
        (tmp_path / folder).mkdir(parents=True)
        path = tmp_path / folder / "part-00000.snappy.parquet"
        pq.write_table(pa.table({"until": times}), path, flavor="spark", store_schema=False)
    (tmp_path / "_SUCCESS").touch()
    found = File(tmp_path).read()
    assert found.until.tolist() == times * 4
    assert found.k.fillna("gap").tolist()[::2] == ["01", "1", "gap", "a:b"]


@pytest.mark.parametrize("form", ["parquet", "feather"])
def test_a_stored_index_is_a_covariate_only_if_named(form, tmp_path):
    indexed = TABLE.set_index(["age", "region"])
    getattr(indexed, f"to_{form}")(path := tmp_path / "t")
    assert_same_study(found := study(path), study(indexed))
    assert says(found.notes, "index", "'age'")
    assert_same_study(study(path, covariates=("age",)), study(TABLE, covariates=("age",)))


def test_a_sas_data_set_is_read_whole_or_refused(tmp_path):
    written_by_readstat = Path(__file__).with_name("three-rows.sas7bdat.gz")
    found = File(written_by_readstat).read()
    np.testing.assert_array_equal(found[["y", "d"]], [[1.5, 0], [np.nan, 1], [-2, 1]])
    assert found.region[:2].tolist() == ["north", "søuth"]
    (cut := tmp_path / "t.sas7bdat").write_bytes(
        gzip.decompress(written_by_readstat.read_bytes())[:9000]
    )
    with pytest.raises(InputError, match="cut short"):
        File(cut).read()


def test_a_transport_file_must_hold_one_whole_table(tmp_path):
    pyreadstat.write_xport(TABLE, path := tmp_path / "t.xpt")
    whole = path.read_bytes()
    for content, message in ((whole[:-203], "cut short"), (whole + whole[240:], "several data")):
        path.write_bytes(content)
        with pytest.raises(InputError, match=message):
            File(path).read()


def edited(tmp_path, cells, *replacements):
    """A workbook with further cells, and with changes to its sheet's XML."""
    TABLE.to_excel(first := tmp_path / "first.xlsx", index=False)
    book = openpyxl.load_workbook(first)
    for address, value in cells.items():
        book.active[address] = value
    book.calculation.fullCalcOnLoad = True
    book.save(first)
    with zipfile.ZipFile(first) as old, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as new:
        for name in old.namelist():
            content = old.read(name)
            for pattern, text in replacements:
                content = re.sub(pattern, text, content)
            new.writestr(name, content)
    return File(tmp_path / "t.xlsx")


def storing(result):
    return rb"</f><v ?(/>|></v>)", b"</f><v>%d</v>" % result


@pytest.mark.parametrize(
    ("cells", "replacements", "message"),
    [
        ({"F9": "=A9"}, [], "never stored, as in cell F9"),
        ({"F9": ArrayFormula("F9:F10", "=A9:A10")}, [], "never stored"),
        ({"F9": "=A9"}, [(rb"<f>A9</f>", b'<f t="shared" si="0"/>')], "never stored"),
        ({"F9": "=A9", "F10": "=A10"}, [storing(0)], "never stored"),
        ({"F62": "=SUM(F2:F61)"}, [storing(7)], "sum up the others"),
    ],
)
def test_formulas_that_would_pass_for_data_are_refused(cells, replacements, message, tmp_path):
    with pytest.raises(InputError, match=message):
        edited(tmp_path, cells, *replacements).read()


def test_stored_results_are_read(tmp_path):
    assert edited(tmp_path, {"F2": "=A2"}, storing(7)).read().y[0] == 7
    blank = edited(tmp_path, {"F2": '=""'}, (rb"><f>", b' t="str"><f>')).read()
    assert blank.y.isna().tolist() == [True] + [False] * 59


def test_merged_cells_and_hidden_sheets(tmp_path):
    table = TABLE.sort_values(["region", "married"]).set_index(["region", "married", "age"])
    with pd.ExcelWriter(tmp_path / "t.xlsx", engine="openpyxl") as writer:
        TABLE[:20].to_excel(writer, sheet_name="old")
        table.to_excel(writer, sheet_name="data")
        writer.book["old"].sheet_state, writer.book.active = "hidden", 1
    found = File(tmp_path / "t.xlsx").read()
    pd.testing.assert_frame_equal(found, table.reset_index(), check_dtype=False)
    assert says(study(found).notes, "'region' has merged cells")
    assert len(File(tmp_path / "t.xlsx", sheet="old").read()) == 20


@pytest.mark.parametrize("form", ["feather", "parquet"])
def test_compressed_text_counts_at_its_full_size(form, tmp_path, monkeypatch):
    getattr(pd.DataFrame({"text": ["a" * 10_000] * 500}), f"to_{form}")(path := tmp_path / "t")
    assert path.stat().st_size < 100_000 and len(File(path).read()) == 500
    monkeypatch.setattr(limits, "MAX_BYTES", 4_000_000)
    with pytest.raises(InputError, match="long text"):
        File(path).read()


CAPPED = """
import resource, sys
import openpyxl, pyarrow.dataset, pyreadstat
from ppci_nb import File, InputError
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 1_500_000_000,) * 2)
for path in sys.argv[1:]:
    try:
        print(len(File(path).read()))
    except InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_huge_files_are_refused_under_a_cap_on_memory(tmp_path):
    folder = tmp_path / "huge"
    folder.mkdir()
    (folder / "line.gz").write_bytes(gzip.compress(b"a,b\n") + gzip.compress(b"1" * 2**22) * 800)
    rows = gzip.compress(b"1,2,3,4\n" * 2**19)
    (folder / "rows.gz").write_bytes(gzip.compress(b"a,b,c,d\n") + rows * 400)
    batch = pa.table({name: np.zeros(10**6, bool) for name in "abcdefghij"})
    options = pa.ipc.IpcWriteOptions(compression="zstd")
    with pa.ipc.new_file(folder / "t.feather", batch.schema, options=options) as writer:
        for _ in range(30):
            writer.write(batch)
    pq.write_table(batch, tmp_path / "part")
    (folder / "parts").mkdir()
    for number in range(30):
        (folder / "parts" / f"{number}.parquet").symlink_to(tmp_path / "part")
    TABLE[["age", "y"]].to_stata(folder / "t.dta", write_index=False)
    pyreadstat.write_sav(TABLE, folder / "t.sav")
    for name, place in (("t.dta", 6), ("t.sav", 80)):  # where each header has its count of rows
        with open(folder / name, "r+b") as file:
            file.seek(place)
            file.write(struct.pack("<i", 2 * 10**8))
    far = edited(tmp_path, {"XFD1000000": " "}).path
    command = [sys.executable, "-c", CAPPED, far, *folder.iterdir()]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert said[0] == "60" and len(said) == 7
    assert [line for line in said[1:] if "the limit of" not in line] == []
