"""Writing a file whole or not at all."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pandas as pd

from ppci_nb.errors import InputError

PathLike = str | os.PathLike[str]

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NOT_TEXT = (
    *(".doc", ".docx", ".odt", ".rtf", ".pages", ".pdf", ".ppt", ".pptx", ".odp"),
    *(".xls", ".xlsx", ".ods", ".png", ".jpg", ".svg"),
)
_SECONDS_TO_WAIT = 600


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"Give the path of a file, not a {type(path).__name__}.", code="not-a-file"
        )
    return Path(path).expanduser()


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A temporary file that takes the place of `path` if the block succeeds."""
    target = _checked(path)
    temporary = target.parent / f".ppci-{uuid.uuid4().hex}.tmp"
    try:
        temporary.touch()
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise unwritable(path, error) from error
    finally:
        with suppress(OSError):  # a read-only disk refuses even to remove what is not there
            temporary.unlink()


def unwritable(path: PathLike, error: OSError) -> InputError:
    remedy = "Free some space, or choose" if error.errno in _NO_ROOM else "Choose"
    return InputError(
        f"Cannot write {path}: {error.strerror or error}. {remedy} another place.",
        code="unwritable-file",
    )


@contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Other runs wait here, so that none writes the file from a reading that is out of date."""
    from filelock import FileLock, Timeout

    target = _checked(path)
    lock = FileLock(target.with_name(f".{target.name}.lock"))
    try:
        lock.acquire(timeout=_SECONDS_TO_WAIT)
    except Timeout:
        raise InputError(
            f"Another run is still writing {path}. Let it end, and try again.",
            code="unwritable-file",
        ) from None
    except OSError as error:
        raise unwritable(path, error) from error
    try:
        yield
    finally:
        lock.release()


def _checked(path: PathLike) -> Path:
    target = as_path(path).resolve()
    if os.path.exists(target) and not target.is_file():
        kind = "a folder" if target.is_dir() else "not an ordinary file"
        raise InputError(f"{path} is {kind}. Give the name of a file.", code="not-a-file")
    if not os.path.isdir(target.parent):
        raise InputError(
            f"Cannot write {path}: there is no folder {target.parent}. Create it.",
            code="unwritable-file",
        )
    return target


def written(text: str, path: PathLike | None) -> str:
    """`text`, which is also written to `path` if there is one."""
    if path is not None:
        if (target := as_path(path)).suffix.lower() in _NOT_TEXT:
            raise InputError(
                f"This is plain text, which would not open as {target.name}. Write a .txt, .md, "
                ".tex or .html file, as fits, and paste or convert that.",
                code="unknown-format",
            )
        with replacing(path) as temporary:
            temporary.write_text(text, encoding="utf-8", errors="replace")
    return text


def check_table_path(path: PathLike) -> Path:
    if (target := as_path(path)).suffix.lower() not in (".parquet", ".csv"):
        raise InputError(
            f"A table is written as a .parquet or a .csv file, not as {target.name}.",
            code="unknown-format",
        )
    return target


def write_table(table: pd.DataFrame, path: PathLike) -> None:
    """An index that is more than the rows' numbers becomes a column."""
    target = check_table_path(path)
    table = table.reset_index(drop=table.index.equals(pd.RangeIndex(len(table))))
    table.attrs = {}
    with replacing(target) as temporary:
        if target.suffix.lower() == ".csv":
            table.to_csv(temporary, index=False)
            return
        try:
            table.rename(columns=str).to_parquet(temporary, index=False)
        except (TypeError, ValueError, NotImplementedError) as error:
            raise InputError(
                f"Parquet cannot hold this table: {error}. Write a .csv file.",
                code="unwritable-file",
            ) from error
