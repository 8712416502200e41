"""The hidden folder in which outputs are written, and how it takes the place of their destination."""

import ctypes
import errno
import os
import re
import secrets
import shutil
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

if sys.platform != "win32":
    import fcntl

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
_STAGING_NAME = re.compile(r"\.naomi-partial-[0-9a-f]{12}")
_IN_USE, _KEEP = "in-use", "keep"
# Where nothing can be locked, a folder this old is taken for abandoned.
_LONGEST_RUN_SECONDS = 7 * 24 * 3600
# A virus scanner or a search index holds a new file for a moment.
_PAUSES = (0.1, 0.4, 1.0)
_OUT_OF_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)


def flush(path: Path) -> None:
    """Force a file or folder to the disk, as some file systems report that they are full only then."""
    try:
        descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # Windows and some shared drives refuse the request, which says nothing against what was written.
        if error.errno in _OUT_OF_ROOM and not path.is_dir():
            raise


def new_holder(parent: Path) -> Path:
    # Not mkdtemp, whose folders only their owner may read.
    holder = parent / f".naomi-partial-{secrets.token_hex(6)}"
    holder.mkdir()
    return holder


@contextmanager
def staging_in(parent: Path) -> Iterator[Path]:
    """A hidden folder, locked while in use, whose content is removed afterwards unless it has been moved or kept."""
    for other in parent.glob(".naomi-partial-*"):
        with suppress(OSError):
            if _STAGING_NAME.fullmatch(other.name) and _is_abandoned(other):
                _remove(other)
    holder = new_holder(parent)
    try:
        with _lock(holder), open(holder / _IN_USE, "x"):
            (holder / "new").mkdir()
            yield holder / "new"
    finally:
        if not (holder / _KEEP).exists():
            _remove(holder)


def _is_abandoned(holder: Path) -> bool:
    """Whether its run was killed. A live run locks its folder before it puts anything there."""
    if (holder / _KEEP).exists():
        return False
    is_old = time.time() - holder.stat().st_mtime > _LONGEST_RUN_SECONDS
    if not (holder / "new").exists():
        return is_old
    if sys.platform == "win32":
        (holder / _IN_USE).unlink(missing_ok=True)  # Windows refuses this while the file is open
        return True
    with _lock(holder) as is_locked:
        return is_old if is_locked is None else is_locked


@contextmanager
def _lock(folder: Path) -> Iterator[bool | None]:
    """Try to lock a folder; None if the system cannot. It releases the lock however the process ends."""
    descriptor, is_locked = None, None
    try:
        if sys.platform != "win32":
            try:
                descriptor = os.open(folder, os.O_RDONLY)
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                is_locked = True
            except OSError as error:
                is_locked = False if isinstance(error, BlockingIOError) else None
        yield is_locked
    finally:
        if descriptor is not None:
            os.close(descriptor)


def _remove(folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    if folder.is_dir() and not folder.is_symlink():
        # Windows does not delete what is marked read-only, as a folder with a desktop.ini is.
        for path in [folder, *folder.rglob("*")]:
            with suppress(OSError):
                if not path.is_symlink():
                    path.chmod(stat.S_IRWXU)
        shutil.rmtree(folder, ignore_errors=True)


def publish(staging: Path, target: Path) -> None:
    if not target.exists():
        _rename(staging, target)
        return
    with suppress(OSError):  # shared drives may have no permissions to set
        shutil.copymode(target, staging)
    if not _exchange(staging, target):
        _replace_in_two_steps(staging, target)


def keep_beside(staging: Path, target: Path) -> Path:
    """Save finished outputs that cannot take their place, and return where they are."""
    names = (target.with_name(f"{target.name[:200]}-{number}") for number in count(2))
    beside = next(name for name in names if not os.path.lexists(name))
    with suppress(OSError):
        _rename(staging, beside)
        return beside
    with suppress(OSError):
        beside.mkdir()
        try:
            # A file that another program holds can still be copied. fit.json's digests show whether all arrived.
            return shutil.copytree(staging, beside, copy_function=shutil.copyfile, dirs_exist_ok=True)
        except BaseException:
            _remove(beside)
            raise
    (staging.parent / _KEEP).touch()
    return staging


def _rename(source: Path, target: Path) -> None:
    for pause in _PAUSES:
        with suppress(PermissionError):
            source.rename(target)
            return
        time.sleep(pause)
    source.rename(target)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step, where the system can. Python has no binding for this call."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    if rename is None:
        return False
    return bool(rename(_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _RENAME_EXCHANGE) == 0)


def _replace_in_two_steps(staging: Path, target: Path) -> None:
    """A kill between the steps leaves the earlier outputs whole, under a name that is easy to find."""
    previous = target.with_name(f"{target.name}.previous-{secrets.token_hex(3)}")
    try:
        _rename(target, previous)
        _rename(staging, target)
    finally:
        if not target.exists():
            _rename(previous, target)
        elif not staging.exists():
            _remove(previous)
