"""Writing a file so that nobody ever sees half of it."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gridstep.errors import Fault, InputError


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path with the same suffix; it replaces `path` if the block ends without an error.

    Missing folders are made. A place that cannot be written to raises InputError.
    """
    target = Path(os.path.realpath(path))  # through a link, not over it
    scratch = target.with_name(f".{uuid.uuid4().hex}.partial{Path(path).suffix}")
    try:
        if os.path.exists(path) and not os.path.isfile(path):
            raise InputError(Fault("cannot be written: it is a folder or a device", file=os.fspath(path)))
        target.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("r+b") as written:
            os.fsync(written.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        fault = Fault(f"cannot be written: {error.strerror or error}", file=os.fspath(path))
        raise InputError(fault) from error
    finally:
        with suppress(OSError):
            scratch.unlink()
