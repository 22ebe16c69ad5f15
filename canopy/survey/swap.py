"""Put finished files in place by renames alone, which need no free space."""

import json
from pathlib import Path

from canopy.core.errors import FileInUseError
from canopy.files.atomic import replacing, whole_file

# In the work folder, once every result is whole: the renames that put them in place.
SWAP = "swap.json"
_REMEDY = "run the same command with --resume: the new results are finished, and kept"


def swap(work_folder: Path, moves: list[tuple[Path, Path]]) -> None:
    """Make every move whose source exists, or put all back.

    The plan is kept for `finish_swap`, in case of a kill or of a file that is in use.
    """
    out = work_folder.parent
    with whole_file(work_folder / SWAP) as plan:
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
        plan = json.loads((work_folder / SWAP).read_bytes())
    except ValueError:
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
                with replacing(out / source.name, _REMEDY):
                    source.rename(target)
    except BaseException:
        for source, target in reversed(made):
            if not source.exists():
                target.rename(source)
        raise
