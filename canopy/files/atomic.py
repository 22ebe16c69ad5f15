"""Files that appear whole or not at all."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from canopy.core.errors import FileInUseError, InputError


def flush_to_disk(path: Path) -> None:
    """Return once a power cut can no longer spoil the file."""
    with path.open("r+b") as file:
        os.fsync(file.fileno())


def check_folder(out: Path) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give a folder for -o.")


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a draft path of the same name; on success it and its sidecars take their places."""
    path.parent.mkdir(parents=True, exist_ok=True)
    drafts = Path(tempfile.mkdtemp(prefix=".draft-", dir=path.parent))
    try:
        yield drafts / path.name
        for draft in drafts.iterdir():
            if draft.is_file():
                flush_to_disk(draft)
            with reporting_file_in_use(
                target := path.with_name(draft.name), "run the command again"
            ):
                draft.replace(target)
    finally:
        shutil.rmtree(drafts, ignore_errors=True)


@contextmanager
def reporting_file_in_use(path: Path, remedy: str) -> Iterator[None]:
    """Around a rename, which Windows refuses while any program has the file open."""
    try:
        yield
    except OSError as error:
        if not isinstance(error, PermissionError) and error.errno != errno.EBUSY:
            raise
        raise FileInUseError(
            f"{path} cannot be replaced: it is open in another program, such as QGIS, or is "
            f"protected. Close it, and {remedy}."
        ) from error
