"""The files that `choose` and `collect` write. None that may hold labels is ever overwritten."""

from pathlib import Path
from typing import Any

from ppci_nb import wording
from ppci_nb.data import read_table
from ppci_nb.data.draws import LABEL_CHANCE
from ppci_nb.errors import InputError
from ppci_nb.io.sheets import check_new_sheet
from ppci_nb.io.writing import check_table_path, write_table
from ppci_nb.ui.grammar.parser import Command


def check_paths(command: Command, is_shell: bool) -> dict[str, Path]:
    """By flag. The shell has no variables, so there the table must be written."""
    source, is_choosing = Path(str(command.subject)).expanduser(), bool(command.subcommand.task)
    paths = {}
    if (sheet := command.word("to_sheet")) is not None:
        paths["to_sheet"] = check_new_sheet(sheet)
    elif "show" in command.flags:
        raise InputError("--show names the columns of a sheet. Add --to-sheet.")
    out = command.word("out")
    if out is None and is_shell and (paths or not is_choosing):
        if not _is_our_table(source):
            raise InputError(
                "Add --out, such as --out study.parquet. That table will hold the labels and their "
                "chances, and your own file stays as it is."
            )
        out = str(source)
    if out is not None:
        paths["out"] = target = check_table_path(out)
        if target.exists() and not (target.resolve() == source.resolve() and _is_our_table(source)):
            raise InputError(
                f"--out {target} exists. To go on from it, give it as the table; or else give "
                "another name."
            )
    if len({path.resolve() for path in paths.values()}) < len(paths):
        raise InputError("--out and --to-sheet name the same file. Give each its own.")
    return paths


def write_choice(choice: Any, paths: dict[str, Path], show: Any, is_shell: bool) -> str:
    """Returns what to do next. A sheet is of no use without its table, so it goes if that fails."""
    if (sheet := paths.get("to_sheet")) is not None:
        choice.to_sheet(sheet, show)
    if "out" not in paths:
        return "Nothing was written. To label these rows, add --out and --to-sheet." * is_shell
    try:
        write_table(choice.table, paths["out"])
    except BaseException:
        if sheet is not None:
            sheet.unlink()
        raise
    if sheet is None:
        return f"Wrote {paths['out']}. Choose from it with --to-sheet to list the rows to label."
    collect = f"{'' if is_shell else '%'}ppci collect {paths['out']} --labels {sheet}"
    return f"Wrote {paths['out']} and {sheet}. Fill in the sheet, and then run:\n  {collect}"


def write_collected(table: Any, paths: dict[str, Path]) -> str:
    if "out" not in paths:
        return ""
    write_table(table, paths["out"])
    return (
        f"Wrote the labels to {paths['out']}, which has {wording.count(len(table), 'row')}. Choose "
        "again from it, or estimate from it."
    )


def _is_our_table(path: Path) -> bool:
    is_table = path.suffix.lower() in (".parquet", ".csv") and path.is_file()
    return is_table and LABEL_CHANCE in read_table(path).columns
