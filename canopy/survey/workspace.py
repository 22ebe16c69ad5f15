"""The hidden folder of unfinished work inside an output folder, and whether it can be resumed."""

import hashlib
import json
import re
import shutil
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import locket

from canopy.core.errors import FileInUseError, InputError, UnfitWorkerError
from canopy.core.options import flattened
from canopy.files.atomic import atomic_write, reporting_file_in_use
from canopy.files.locations import Address, archive_of
from canopy.files.paths import SIDECAR_SUFFIXES, split_layer
from canopy.files.text import read_json, read_versioned

# In the work folder, once every result is whole: the renames that put them in place.
SWAP = "swap.json"
_REMEDY = "run the same command with --resume: the new results are finished, and kept"

FORMAT_VERSION = 3
WORK_FOLDER = ".unfinished"
# Ends the name of the folder in which a task writes.
DRAFT = ".draft"
_STATE = "state.json"
# The only stage whose checkpoints depend on one file each.
READING = "read"
_RETUNED = re.compile(r"method\.(?!name$)|valley\.")
_SKIPPED: list[int] = []


def swap(work_folder: Path, moves: list[tuple[Path, Path]]) -> None:
    """Make every move whose source exists, or put all back.

    The plan is kept for `finish_swap`, in case of a kill or of a file that is in use.
    """
    out = work_folder.parent
    with atomic_write(work_folder / SWAP) as plan:
        plan.write_text(json.dumps([[str(p.relative_to(out)) for p in move] for move in moves]))
    try:
        _make_all(moves, out)
    except FileInUseError:
        raise
    except BaseException:
        (work_folder / SWAP).unlink()
        raise


def finish_swap(work_folder: Path) -> bool:
    """Make the renames that `swap` did not reach. False if its plan is damaged, and so dropped."""
    out = work_folder.parent
    try:
        plan = read_json(work_folder / SWAP)
    except (InputError, ValueError):
        (work_folder / SWAP).unlink()
        return False
    moves = [(out / old, out / new) for old, new in plan]
    # The record moves last. After that, what was set aside may be partly deleted.
    if moves[-1][0].exists():
        _make_all(moves, out)
    return True


def _make_all(moves: list[tuple[Path, Path]], out: Path) -> None:
    made = []
    try:
        for source, target in moves:
            if source.exists() and not target.exists():
                made.append((source, target))
                with reporting_file_in_use(out / source.name, _REMEDY):
                    source.rename(target)
    except BaseException:
        for source, target in reversed(made):
            if not source.exists():
                target.rename(source)
        raise


@dataclass(frozen=True)
class Identity:
    """All that a result depends on: the settings, and each input's size and time of change."""

    settings: dict[str, Any]
    inputs: dict[str, list[int]]

    @classmethod
    def of(
        cls, settings: dict[str, Any], paths: Iterable[Path], skipped: Iterable[Path]
    ) -> "Identity":
        inputs: dict[str, list[int]] = {}
        for path in {path.resolve(): path for path in paths}.values():
            # Addresses that differ only in their queries have one name.
            inputs.setdefault(str(path.resolve()), []).extend(stamp(path))
        inputs |= {str(path.resolve()): _SKIPPED for path in skipped}
        return cls(json.loads(json.dumps(settings)), inputs)

    @property
    def digest(self) -> str:
        return digest([self.settings, self.inputs])


def stamp(path: Path) -> list[int]:
    """What tells that a file has changed. Arrays never count as unchanged."""
    if isinstance(path, Address) and path.is_http:
        from canopy.files.web import checksum_of_start, remote_file

        with suppress(InputError):
            file = remote_file(path)
            version = zlib.crc32(file.version.encode()) if file.version else time.time_ns()
            # A query may name the file, or be a signature that is renewed. The content tells which.
            return [file.size, version, *([checksum_of_start(path)] if "?" in path.url else [])]
    path, _ = split_layer(archive_of(path) or path)
    if not path.exists():
        return [time.time_ns()]
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    files += filter(Path.exists, (path.parent / (path.stem + end) for end in SIDECAR_SUFFIXES))
    return [fact for file in map(Path.stat, files) for fact in (file.st_size, file.st_mtime_ns)]


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]


def has_unfinished_run(out: Path) -> bool:
    return (out / WORK_FOLDER / _STATE).exists()


def state_stamp(out: Path) -> tuple[int, int] | None:
    """It changes once a run has taken over the folder, and is None if there is none to resume."""
    with suppress(OSError):
        status = (out / WORK_FOLDER / _STATE).stat()
        return status.st_ino, status.st_mtime_ns
    return None


def unfinished_settings(out: Path) -> dict[str, Any] | None:
    return _read_state(out / WORK_FOLDER / _STATE)["settings"] if has_unfinished_run(out) else None


def finish_last_steps(out: Path) -> None:
    """If a run was killed with all its results written, put them in place and clear up."""
    folder = out / WORK_FOLDER
    if (folder / SWAP).exists():
        with _locked(folder):
            is_done = finish_swap(folder)
        if is_done:
            _discard(folder)


def _discard(folder: Path) -> None:
    """In an order that leaves no doubt, if cut short, that there is nothing to resume."""
    with suppress(OSError):
        (folder / _STATE).unlink(missing_ok=True)
        for stage in filter(Path.is_dir, folder.iterdir()):
            shutil.rmtree(stage)
    shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def workspace(
    out: Path, identity: Identity, *, resume: bool, overwrite: bool, keep_on_bad_input: bool
) -> Iterator[Path]:
    """The work folder, which outlives a failure only if it holds finished work."""
    folder = out / WORK_FOLDER
    made = [path for path in (out, *out.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except (PermissionError, FileExistsError, NotADirectoryError) as error:
        raise InputError(
            f"{out} cannot be used as a folder ({error.strerror}). Give another with -o."
        ) from error
    keep = True
    try:
        with _locked(folder):
            _take_over(folder, identity, resume, overwrite)
            is_resumed = any(folder.glob("*/*.npz"))
            try:
                yield folder
                keep = False
            except BaseException as error:
                keep = any(folder.glob("*/*.npz"))
                if isinstance(error, InputError) and not isinstance(error, UnfitWorkerError):
                    keep &= keep_on_bad_input or is_resumed
                    _write_state(folder, identity, failure=str(error))
                raise
    finally:
        if not keep:
            _discard(folder)
            for path in made:
                with suppress(OSError):
                    path.rmdir()


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    lock = locket.lock_file(str(folder / "lock"), timeout=0)
    try:
        lock.acquire()
    except locket.LockError:
        raise InputError(
            f"Another run is writing to {folder.parent}. Wait for it, or give another -o."
        ) from None
    try:
        yield
    finally:
        lock.release()


def _take_over(folder: Path, identity: Identity, resume: bool, overwrite: bool) -> None:
    """Keep the checkpoints of an earlier attempt that are still true, and no others."""
    kept: set[str] = set()
    stages = {path.name for path in folder.iterdir() if path.is_dir()}
    if (folder / _STATE).exists() and (resume or not overwrite):
        state = _read_state(folder / _STATE)
        if change := _first_change(state, identity):
            raise InputError(
                f"{folder.parent} holds an unfinished run that cannot be resumed: {change} has "
                "changed. Put it back, or pass --overwrite without --resume to start again."
            )
        is_same = state["inputs"] == identity.inputs and state["format_version"] == FORMAT_VERSION
        kept = stages if is_same else {READING}
    for stage in stages - kept:
        shutil.rmtree(folder / stage)
    for draft in folder.glob(f"*/*{DRAFT}"):
        shutil.rmtree(draft, ignore_errors=True)
    _write_state(folder, identity, failure="")


def _first_change(state: dict[str, Any], identity: Identity) -> str | None:
    for name in sorted(state["inputs"].keys() | identity.inputs.keys()):
        # A file that was skipped, or failed the last attempt, may be mended or taken away.
        stamps = state["inputs"].get(name), identity.inputs.get(name)
        lacks_checksum = "://" in name and stamps[0] == (stamps[1] or [])[:2]  # from Canopy 0.1
        if stamps[0] == stamps[1] or _SKIPPED in stamps or lacks_checksum:
            continue
        if not re.search(rf"(?<![\w.-]){re.escape(Path(name).name)}", state["failure"]):
            return f"the input {name}"
    # All but the reading of an older run is redone.
    is_older = state["format_version"] < FORMAT_VERSION
    name = changed_setting(state["settings"], identity.settings, is_retuned=is_older)
    return name and f"the setting {name}"


def changed_setting(earlier: dict[str, Any], later: dict[str, Any], is_retuned: bool) -> str | None:
    """The first that differs. `is_retuned` passes over those that are new or have new defaults."""
    before, now = flattened(earlier), flattened(later)
    names = before.keys() | now.keys()
    if is_retuned:
        names = {name for name in before.keys() & now.keys() if not _RETUNED.match(name)}
        names -= {"min_height_m"} if "preset" in before else set()
    return next((name for name in sorted(names) if before.get(name) != now.get(name)), None)


def _read_state(path: Path) -> dict[str, Any]:
    remedy = "or pass --overwrite without --resume to start again."
    return read_versioned(
        path, FORMAT_VERSION, if_damaged=f"Restore it, {remedy}", if_newer=f"Upgrade, {remedy}"
    )


def _write_state(folder: Path, identity: Identity, failure: str) -> None:
    state = {"format_version": FORMAT_VERSION, **vars(identity), "failure": failure}
    with atomic_write(folder / _STATE) as draft:
        draft.write_text(json.dumps(state), encoding="ascii")
