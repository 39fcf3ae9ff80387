"""One table, saved in the ways that people and their programs save it."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import pandas as pd


def text(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def grouped(frame, thousands, decimal, prefix=""):
    marks = str.maketrans({",": thousands, ".": decimal})
    income = frame.income.map(lambda value: prefix + f"{value:,.2f}".translate(marks))
    return frame.assign(income=income)


def spaced(frame):
    return "\n".join(f" {' , '.join(line.split(','))} " for line in text(frame).splitlines())


def with_lines(frame, lines):
    rows = text(frame).splitlines()
    return "\n".join([rows[0], *lines, *rows[1:9], *lines, *rows[9:], *lines]) + "\n"


def zipped(frame):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("table.csv", text(frame))
    return buffer.getvalue()


def binary(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def workbook(frame):
    def write(buffer):
        with pd.ExcelWriter(buffer, engine="openpyxl") as book:
            pd.DataFrame({"About": ["Read me"]}).to_excel(book, sheet_name="Notes", index=False)
            frame.to_excel(book, sheet_name="Data", index=False, startrow=3, startcol=1)
            book.sheets["Data"]["A1"] = "Survey of 2024"

    return binary(write)


FORMS = {
    "plain.csv": text,
    "tabs.tsv": lambda frame: text(frame, sep="\t"),
    "tabs_misnamed.csv": lambda frame: text(frame, sep="\t"),
    "semicolons.csv": lambda frame: text(frame, sep=";"),
    "bars.txt": lambda frame: text(frame, sep="|"),
    "aligned.txt": lambda frame: frame.to_string(index=False),
    "declared.csv": lambda frame: "sep=:\n" + text(frame, sep=":"),
    "quoted.csv": lambda frame: text(frame, quoting=csv.QUOTE_ALL),
    "quoted_spaced.csv": lambda frame: text(frame, quoting=csv.QUOTE_ALL).replace('",', '", '),
    "decimal_commas.csv": lambda frame: text(frame, sep=";", decimal=","),
    "quoted_decimal_commas.csv": lambda frame: text(frame, decimal=","),
    "thousands_commas.csv": lambda frame: text(grouped(frame, ",", ".")),
    "thousands_points.csv": lambda frame: text(grouped(frame, ".", ","), sep=";", decimal=","),
    "thousands_spaces.csv": lambda frame: text(grouped(frame, "\u202f", ","), sep=";", decimal=","),
    "thousands_apostrophes.csv": lambda frame: text(grouped(frame, "'", ".")),
    "dollars.csv": lambda frame: text(grouped(frame, ",", ".", "$")),
    "true_minus.csv": lambda frame: text(frame).replace("-", "−"),
    "marked.csv": lambda frame: text(frame).encode("utf-8-sig"),
    "utf16.txt": lambda frame: text(frame, sep="\t").encode("utf-16"),
    "utf16_unmarked.csv": lambda frame: text(frame).encode("utf-16-be"),
    "utf32.csv": lambda frame: text(frame).encode("utf-32"),
    "windows.csv": lambda frame: text(frame).replace("\n", "\r\n").encode("cp1252"),
    "classic_mac.csv": lambda frame: text(frame).replace("\n", "\r"),
    "unterminated.csv": lambda frame: text(frame).rstrip(),
    "title.csv": lambda frame: "Survey of 2024, second wave\n\n" + text(frame),
    "padded_title.csv": lambda frame: "Survey,,,,,\nExported:,today,,,,\n,,,,,\n" + text(frame),
    "comments.csv": lambda frame: "# by, for, with, of, to, at\n" + with_lines(frame, ["# wave"]),
    "footnote.csv": lambda frame: text(frame) + "\nSource: the survey office\n",
    "empty_rows.csv": lambda frame: with_lines(frame, ["", ",,,,,"]),
    "blank_rows.csv": lambda frame: with_lines(frame, ["  ", ","]),
    "ruled.csv": lambda frame: text(frame).replace("\n", "\n-,--,,-,-,-\n", 1),
    "padded_text.csv": lambda frame: text(frame).replace("north", "north\0", 1),
    "decomposed.csv": lambda frame: text(frame).replace("ü", "u\u0308", 5),
    "spaces.csv": spaced,
    "trailing_separators.csv": lambda frame: text(frame).replace("\n", ",\n"),
    "upper_names.csv": lambda frame: text(frame.rename(columns=str.upper)),
    "table.csv.gz": lambda frame: gzip.compress(text(frame).encode()),
    "gzip_misnamed.csv": lambda frame: gzip.compress(text(frame).encode()),
    "table.csv.bz2": lambda frame: bz2.compress(text(frame).encode()),
    "table.csv.xz": lambda frame: lzma.compress(text(frame).encode()),
    "table.zip": zipped,
    "table.xlsx": lambda frame: binary(lambda to: frame.to_excel(to, index=False)),
    "text_cells.xlsx": lambda frame: binary(lambda to: frame.astype(str).to_excel(to, index=False)),
    "titled.xlsx": workbook,
    "table.parquet": lambda frame: frame.to_parquet(),
    "indexed.parquet": lambda frame: frame.set_axis(frame.index[::-1].tolist()).to_parquet(),
    "table.feather": lambda frame: binary(frame.to_feather),
    "table.dta": lambda frame: binary(
        lambda to: frame.to_stata(to, write_index=False, version=118)
    ),
    "old.dta": lambda frame: binary(lambda to: frame.to_stata(to, write_index=False)),
}


def save(folder, name, content):
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
