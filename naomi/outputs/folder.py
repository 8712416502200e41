"""Output folders that appear whole or not at all, and never replace anyone else's files.

Files are written to a hidden folder beside the destination, which then takes its place in one step. A JSON record in
the folder lists each file with a digest, which is how a later run knows that it may replace the folder.
"""

import errno
import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from naomi.inputs.problems import InputError
from naomi.outputs.staging import flush, keep_beside, new_holder, publish, staging_in

FORMAT_VERSION = 1
_FILES_AT_ONCE = 4
_IF_OPEN = "If one of its files is open in another program, such as Excel, close it."
# What file managers leave in a folder that has been looked at, and office programs beside a file that is open.
_CLUTTER = re.compile(
    r"\.DS_Store|\.localized|\._.+|Icon\r|(eh)?thumbs(_vista)?\.db|desktop\.ini|\.directory|~\$.+|\.~lock\..+#",
    re.IGNORECASE,
)

_finished: dict[Path, str] = {}


class OutputError(InputError):
    """An output folder cannot be written, or must not be."""


class KeptElsewhere(OutputError):
    """The outputs are finished and whole, but are in `path`, as they could not take their folder's place."""

    def __init__(self, message: str, path: Path) -> None:
        super().__init__(message)
        self.path = path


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
            new_holder(nearest).rmdir()

    @contextmanager
    def write(self, record: Mapping[str, object]) -> Iterator[Path]:
        """Yield a folder to write in. If the block succeeds, add `record` as it then stands and publish the folder.

        If it cannot take the place of `path`, it is kept beside it, and `KeptElsewhere` is raised.
        """
        with self._explaining_failure():
            target = self._target()
            target.parent.mkdir(parents=True, exist_ok=True)
            with staging_in(target.parent) as staging:
                yield staging
                self._seal(staging, record)
                self._publish(staging, target)

    def _publish(self, staging: Path, target: Path) -> None:
        try:
            # Someone may have saved a file there, or opened one, while we were working.
            self._check_replaceable(target)
            publish(staging, target)
        except (OutputError, OSError) as error:
            cause = f"{error.strerror or error}. {_IF_OPEN}" if isinstance(error, OSError) else error
            kept = keep_beside(staging, target)
            raise KeptElsewhere(
                f"The results are in {kept}, as {self.path} could not be replaced. {cause}", kept
            ) from error

    def _target(self) -> Path:
        return Path(os.path.realpath(self.path))

    @contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno == errno.ENOMEM:
                raise MemoryError from error
            raise OutputError(
                f"Cannot write the folder {self.path}: {error.strerror or error}. Nothing in it was changed. "
                "Choose an --out with free space, inside a folder that you may write to."
                + f" {_IF_OPEN}"
                * isinstance(error, PermissionError)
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
                elif _is_clutter(entry):
                    continue
                elif not (entry.is_file() and name in ours and ours[name] == file_digest(entry)):
                    yield name

        return list(walk(target))

    def _recorded_files(self, target: Path) -> dict[str, str]:
        path = target / self.record_name
        record = sealed_record(path) if path.is_file() else None
        if record is None or record.get("command") != self.command:
            return {}
        return {**record["files"], self.record_name: file_digest(path)}

    def _seal(self, staging: Path, record: Mapping[str, object]) -> None:
        paths = [path for path in sorted(staging.rglob("*")) if not _is_clutter(path)]
        files = {path.relative_to(staging).as_posix(): path for path in paths if path.is_file()}
        with ThreadPoolExecutor(_FILES_AT_ONCE) as pool:
            late = [path for path in files.values() if path not in _finished]
            list(pool.map(finish, late))
        digests = {name: _finished.pop(path) for name, path in files.items()}
        sealed = {"format_version": FORMAT_VERSION, "command": self.command, **record, "files": digests}
        write_record(sealed, staging / self.record_name)
        for path in [*filter(Path.is_dir, paths), staging / self.record_name, staging]:
            flush(path)


def finish(path: Path) -> None:
    """Flush a file in a folder from `OutputFolder.write`, and make its digest. It must not change afterwards.

    That is done in the end for every other file. Doing it early hides it behind the writing of the rest.
    """
    with ThreadPoolExecutor(1) as pool:  # Flushing only waits for the disk.
        flushed = pool.submit(flush, path)
        _finished[path] = file_digest(path)
        flushed.result()


def write_record(record: Mapping[str, object], path: Path) -> None:
    """Write a folder's record with a digest of itself."""
    sealed = {**record, "record_digest": _record_digest(record)}
    path.write_text(json.dumps(sealed, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def sealed_record(path: Path) -> dict | None:
    """What `write_record` wrote, or None if it has been changed or is someone else's file of the same name."""
    with suppress(ValueError, KeyError, TypeError, AttributeError):
        record = json.loads(path.read_text(encoding="utf-8"))
        if record.pop("record_digest") == _record_digest(record):
            return record
    return None


def _is_clutter(path: Path) -> bool:
    return bool(_CLUTTER.fullmatch(path.name)) and path.is_file()


def file_digest(path: Path) -> str:
    """The SHA-256 digest of a file's content."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _record_digest(record: Mapping[str, object]) -> str:
    return hashlib.sha256(json.dumps(record).encode()).hexdigest()
