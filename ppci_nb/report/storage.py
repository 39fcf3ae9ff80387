"""A result's records as one netCDF file. docs/paper.md describes the format."""

import hashlib
import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
from numpy.typing import NDArray

from ppci_nb.display.topic import Records, plain
from ppci_nb.errors import InputError, Message
from ppci_nb.io.writing import PathLike, as_path, replacing
from ppci_nb.report import labels

_FORMAT, _FORMAT_VERSION = "ppci_nb result", 3
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_ARRAY, _MESSAGE, _OBJECT = _MARKERS = "$array", "$message", "$object"
_LARGEST_INLINE = 256

Arrays = dict[str, NDArray[Any]]


def write(records: Records, path: PathLike) -> None:
    arrays: Arrays = {}
    manifest = json.dumps(_encoded(records, arrays), separators=(",", ":")).encode()
    arrays["records"] = np.frombuffer(manifest, np.uint8)
    overview, provenance = records["overview"], records["provenance"]
    attributes = {
        "format": _FORMAT,
        "format_version": _FORMAT_VERSION,
        "sha256": _digest(arrays),
        **{name: overview[name] for name in ("estimand", "estimate", "se", "ci", "level", "seed")},
        **{name: json.dumps(provenance[name]) for name in ("options", "versions")},
    }
    # HDF5 can crash the process after a failed write, so it never meets the disk.
    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:
        file.attrs.update(attributes)
        for name, values in arrays.items():
            axes = {f"{name}_axis_{axis}": size for axis, size in enumerate(values.shape)}
            file.dimensions.update(axes)
            file.create_variable(name, tuple(axes), data=values, compression="gzip", shuffle=True)
    with replacing(path) as temporary:
        temporary.write_bytes(content.getbuffer())


def read(path: PathLike) -> Records:
    source = as_path(path)
    _require_netcdf(source)
    try:
        with h5netcdf.File(source, "r") as file:
            attributes = dict(file.attrs)
            _require_readable(source, attributes)
            arrays = {name: np.asarray(variable[...]) for name, variable in file.variables.items()}
        if _digest(arrays) != attributes["sha256"]:
            raise _damaged(source)
        return _decoded(json.loads(arrays["records"].tobytes()), arrays)
    except InputError:
        raise
    except Exception as error:  # HDF5 reports damage through errors of many types.
        raise _damaged(source) from error


def _require_netcdf(source: Path) -> None:
    try:
        with source.open("rb") as file:
            start = file.read(len(_SIGNATURE))
    except OSError as error:
        raise InputError(
            f"Cannot read {source}: {error.strerror}. Check the path.", code="unreadable-file"
        ) from error
    if start != _SIGNATURE:
        raise _damaged(source) if _SIGNATURE.startswith(start) else _foreign(source)


def _require_readable(source: Path, attributes: Mapping[str, Any]) -> None:
    if str(attributes.get("format")) != _FORMAT:
        raise _foreign(source)
    version = int(attributes["format_version"])
    if version > _FORMAT_VERSION:
        raise InputError(
            f"{source} was saved by a newer ppci_nb, in format version {version}, and this one "
            f"reads up to version {_FORMAT_VERSION}. Upgrade ppci_nb.",
            code="newer-format",
        )


def _foreign(source: Path) -> InputError:
    return InputError(
        f"{source} is not a saved ppci_nb result. Give a file from result.save(...).",
        code="unreadable-file",
    )


def _damaged(source: Path) -> InputError:
    return InputError(
        f"{source} is truncated or damaged. Copy it again, or save the result again.",
        code="unreadable-file",
    )


def _encoded(value: Any, arrays: Arrays) -> Any:
    """JSON values. Large arrays go into `arrays`, and leave their names behind."""
    if isinstance(value, np.ndarray):
        content: Any = value.ravel().tolist() if value.size <= _LARGEST_INLINE else None
        if content is None:
            content = f"array_{len(arrays)}"
            arrays[content] = value.astype(np.uint8) if value.dtype == bool else value
        return {_ARRAY: content, "dtype": value.dtype.name, "shape": value.shape}
    if isinstance(value, Message):
        column = None if value.column is None else plain(labels.stored(value.column))
        return {_MESSAGE: value, "code": value.code, "option": value.option, "column": column}
    if isinstance(value, Mapping):
        items = {key: _encoded(item, arrays) for key, item in value.items()}
        # A key may be a user's text, which must not pass for a marker.
        return {_OBJECT: list(items.items())} if set(_MARKERS) & set(items) else items
    return [_encoded(item, arrays) for item in value] if isinstance(value, list) else value


def _decoded(value: Any, arrays: Arrays) -> Any:
    if isinstance(value, list):
        return [_decoded(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if _ARRAY in value:
        content = value[_ARRAY]
        values = arrays[content] if isinstance(content, str) else content
        return np.asarray(values, dtype=value["dtype"]).reshape(value["shape"])
    if _MESSAGE in value:
        column = labels.restored(value["column"])
        return Message(value[_MESSAGE], value["code"], option=value["option"], column=column)
    return {key: _decoded(item, arrays) for key, item in value.get(_OBJECT, value.items())}


def _digest(arrays: Arrays) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        little_endian = arrays[name].dtype.newbyteorder("<")
        digest.update(np.ascontiguousarray(arrays[name], little_endian).data)
    return digest.hexdigest()
