"""Work packed for a cluster, and its unpacking on a worker.

Dask hangs, or loses the worker, when it cannot unpickle a task. So it is handed plain bytes, which
are opened inside the task, where a failure is an ordinary error.
"""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

import ppci_nb
from ppci_nb.errors import InputError
from ppci_nb.parallel import single_threaded_blas

WITHOUT_CLUSTER = (
    'To work without the cluster, leave out parallel_config(backend="dask"), and pass a path or a '
    "pandas table in place of a Dask frame."
)


class _Packer(cloudpickle.Pickler):
    """Leaves out the sources of rows, and notes the packages that unpacking will import."""

    def __init__(self, file: Any, **options: Any) -> None:
        super().__init__(file, **options)
        self.packages: set[str] = set()

    def reducer_override(self, value: Any) -> Any:
        # A job's closure reaches the whole study, and through it the table with every column.
        if getattr(type(value), "stays_here", False) is True:
            return type(None), ()
        reduced = super().reducer_override(value)
        if isinstance(value, ModuleType):
            self.packages.add(value.__name__.partition(".")[0])
        elif reduced is NotImplemented and isinstance(value, type | FunctionType):
            self.packages.add(str(value.__module__).partition(".")[0])
        return reduced

    def add(self, value: Any) -> None:
        try:
            self.dump(value)
        except Exception as error:  # an object's __reduce__ may raise anything
            raise InputError(
                f"The work cannot be sent to or from the cluster's workers: {_cause(error)}. A "
                "learner or a function of yours holds something that cannot be pickled, such as a "
                f"lock or a connection. Open that where it is used. {WITHOUT_CLUSTER}",
                code="not-picklable",
            ) from error


def pack(value: Any) -> bytes:
    buffer = io.BytesIO()
    _Packer(buffer).add(value)
    return buffer.getvalue()


def packages_of(value: Any) -> set[str]:
    """What a worker must be able to import to receive this."""

    class Sink:
        write = staticmethod(len)

    packer = _Packer(Sink(), buffer_callback=lambda buffer: None)
    packer.add(value)
    return packer.packages - {"__main__", *cloudpickle.list_registry_pickle_by_value()}


def opener() -> Callable[..., bytes]:
    """A task's function: it takes a packed job, its packed arguments, and any further ones."""
    entry, version = pickle.dumps(_run), ppci_nb.__version__

    # A nested function travels by value, so even a worker without this package can start it.
    def ppci_task(job: bytes, arguments: bytes, *further: Any) -> bytes:
        return pickle.loads(entry)(version, job, arguments, further)

    return ppci_task


def missing_file(error: BaseException | None) -> OSError | None:
    """The file that could not be opened, if that is at the root of this error."""
    while error is not None and not isinstance(error, FileNotFoundError | PermissionError):
        error = error.__cause__
    return error


def lacks_file(error: OSError) -> InputError:
    return InputError(
        f"A worker of the cluster cannot open a file: {_cause(error)}. Put it where every worker "
        f"sees it under the same path. {WITHOUT_CLUSTER}",
        code="unreadable-file",
    )


def lacks_module(cause: str) -> InputError:
    return InputError(
        f"A worker of the cluster cannot load the code that it needs: {cause}. Install the same "
        f"packages on every worker, or send your own file with client.upload_file. "
        f"{WITHOUT_CLUSTER}",
        code="missing-package",
    )


def _run(version: str, job: bytes, arguments: bytes, further: tuple[Any, ...]) -> bytes:
    if version != ppci_nb.__version__:
        raise lacks_module(f"it has ppci_nb {ppci_nb.__version__}, not {version}")
    try:
        function, given = pickle.loads(job), pickle.loads(arguments)
    except Exception as error:
        raise lacks_module(_cause(error)) from error
    try:
        with single_threaded_blas():
            return pack(function(*given, *further))
    except Exception as error:
        # Told here, since an error's causes need not survive the way back.
        if (absent := missing_file(error)) is not None:
            raise lacks_file(absent) from error
        raise


def _cause(error: BaseException) -> str:
    return " ".join(str(error).split()).rstrip(".") or type(error).__name__
