"""Output folders that appear whole or not at all, and never replace anyone else's files.

Files are written to a hidden folder beside the destination, which then takes its place in one step. A JSON record in
the folder lists each file with a digest, which is how a later run knows that it may replace the folder.
"""

import ctypes
import hashlib
import json
import os
import re
import secrets
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from naomi.inputs.problems import InputError

if sys.platform != "win32":
    import fcntl

FORMAT_VERSION = 1
_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
_STAGING_NAME = re.compile(r"\.naomi-partial-[0-9a-f]{12}")


class OutputError(InputError):
    """An output folder cannot be written, or must not be."""


@dataclass(frozen=True)
class OutputFolder:
    """The destination of one command's files.

    Parameters
    ----------
    path : Path
        The folder. It may be absent, empty, or hold the unchanged files of an earlier run of the same command.
    command : str
        The command that writes it, such as ``"fit"``.
    record_name : str
        The name of its JSON record, such as ``"fit.json"``.
    """

    path: Path
    command: str
    record_name: str

    def check(self) -> None:
        """Raise `OutputError` if `write` would be refused. Call it before any long computation."""
        with self._explaining_failure():
            target = self._target()
            self._check_replaceable(target)
            nearest = next(parent for parent in target.parents if parent.exists())
            _new_staging(nearest).rmdir()

    @contextmanager
    def write(self, record: dict[str, Any]) -> Iterator[Path]:
        """Yield a folder to write in. If the block succeeds, add `record` as it then stands and publish the folder."""
        with self._explaining_failure():
            target = self._target()
            target.parent.mkdir(parents=True, exist_ok=True)
            with _staging_in(target.parent) as staging:
                yield staging
                self._seal(staging, record)
                # Someone may have saved a file there while we were working.
                self._check_replaceable(target)
                _publish(staging, target)

    def _target(self) -> Path:
        return Path(os.path.realpath(self.path))

    @contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OutputError(
                f"Cannot write the folder {self.path}: {error.strerror or error}. Nothing in it was changed. "
                "Choose an --out with free space, inside a folder that you may write to."
            ) from error

    def _check_replaceable(self, target: Path) -> None:
        if not os.path.lexists(target):
            with suppress(FileNotFoundError):
                target.lstat()  # Raises if the name is too long or lies under a file.
            return
        if not target.is_dir():
            raise OutputError(f"{self.path} is a file. Give --out the name of a folder.")
        if foreign := self._foreign_entries(target):
            listed = ", ".join(foreign[:5]) + (f" and {len(foreign) - 5} more" if len(foreign) > 5 else "")
            raise OutputError(
                f"The folder {self.path} holds files that `naomi {self.command}` did not write, or that have been "
                f"changed since: {listed}. Move them away, or choose another --out."
            )
        if os.path.ismount(target) or Path.cwd().is_relative_to(target):
            raise OutputError(
                f"{self.path} is the current folder or a mount point, so it cannot be replaced in one step. "
                f"Name a folder inside it, such as --out {self.path / 'results'}."
            )
        if not os.access(target, os.W_OK | os.X_OK):
            raise OutputError(
                f"The folder {self.path} is not writable. Change its permissions or choose another --out."
            )

    def _foreign_entries(self, target: Path) -> list[str]:
        ours = self._recorded_files(target)
        our_folders = {parent.as_posix() for name in ours for parent in Path(name).parents}

        def walk(folder: Path) -> Iterator[str]:
            for entry in sorted(folder.iterdir()):
                name = entry.relative_to(target).as_posix()
                if entry.is_symlink():
                    yield name
                elif entry.is_dir() and name in our_folders:
                    yield from walk(entry)
                elif not (entry.is_file() and name in ours and ours[name] == file_digest(entry)):
                    yield name

        return list(walk(target))

    def _recorded_files(self, target: Path) -> dict[str, str]:
        path = target / self.record_name
        if not path.is_file():
            return {}
        try:
            record = json.loads(path.read_text(encoding="utf-8"))
            if record.pop("record_digest") == _record_digest(record) and record["command"] == self.command:
                return {**record["files"], self.record_name: file_digest(path)}
        except (ValueError, KeyError, TypeError, AttributeError):
            pass  # Someone else's file of the same name.
        return {}

    def _seal(self, staging: Path, record: dict[str, Any]) -> None:
        files = {path.relative_to(staging).as_posix(): path for path in sorted(staging.rglob("*")) if path.is_file()}
        digests = {name: file_digest(path) for name, path in files.items()}
        sealed = {"format_version": FORMAT_VERSION, "command": self.command, **record, "files": digests}
        sealed["record_digest"] = _record_digest(sealed)
        (staging / self.record_name).write_text(json.dumps(sealed, indent=2, allow_nan=False) + "\n", encoding="utf-8")
        for path in [*staging.rglob("*"), staging]:
            _flush(path)


def file_digest(path: Path) -> str:
    """The SHA-256 digest of a file's content."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _record_digest(record: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(record).encode()).hexdigest()


def _flush(path: Path) -> None:
    """Force a file to the disk: some file systems report that they are full only then."""
    if path.is_dir() and sys.platform == "win32":
        return
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _new_staging(parent: Path) -> Path:
    # Not mkdtemp, whose folders only their owner may read.
    staging = parent / f".naomi-partial-{secrets.token_hex(6)}"
    staging.mkdir()
    return staging


@contextmanager
def _staging_in(parent: Path) -> Iterator[Path]:
    """A hidden folder, locked while in use, whose content is removed afterwards unless it has been moved."""
    _remove_abandoned(parent)
    holder = _new_staging(parent)
    try:
        with _lock(holder):
            (holder / "new").mkdir()
            yield holder / "new"
    finally:
        shutil.rmtree(holder, ignore_errors=True)


def _remove_abandoned(parent: Path) -> None:
    """Clear up after runs that were killed. A live run locks its folder before it puts anything there."""
    for holder in parent.glob(".naomi-partial-*"):
        if _STAGING_NAME.fullmatch(holder.name) and os.path.exists(holder / "new"):
            with _lock(holder) as is_locked:
                if is_locked:
                    shutil.rmtree(holder, ignore_errors=True)


@contextmanager
def _lock(folder: Path) -> Iterator[bool]:
    """Try to lock a folder. The system releases the lock however the process ends."""
    descriptor, is_locked = None, False
    try:
        if sys.platform != "win32":
            with suppress(OSError):
                descriptor = os.open(folder, os.O_RDONLY)
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                is_locked = True
        yield is_locked
    finally:
        if descriptor is not None:
            os.close(descriptor)


def _publish(staging: Path, target: Path) -> None:
    if not target.exists():
        staging.rename(target)
        return
    shutil.copymode(target, staging)
    if not _exchange(staging, target):
        _replace_in_two_steps(staging, target)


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
        target.rename(previous)
        staging.rename(target)
    finally:
        if not target.exists():
            previous.rename(target)
        elif not staging.exists():
            shutil.rmtree(previous, ignore_errors=True)
