"""Machine code on disk. A file that is stale, damaged or cannot be written only means compiling again."""

import hashlib
import os
import pickle
import sys
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType

from numba import config
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs
from tqdm import tqdm

_said: set[str] = set()


class Slot:
    """The file for one kernel and one set of argument types. It holds the code for one `stamp` at a time."""

    def __init__(self, function: FunctionType, variant: str, stamp: str) -> None:
        module, self._folders = _locate(function.__code__.co_filename, config.CACHE_DIR)
        self._name = f"{module}.{function.__name__.strip('<>')}-{variant[:12]}.kernel.nbc"
        self._stamp = stamp

    def read(self) -> object:
        for folder in self._folders:
            with suppress(OSError):
                content = (folder / self._name).read_bytes()
                if content[:32] == self._checksum(content[32:]):
                    return pickle.loads(content[32:])
        return None

    def write(self, code: object) -> bool:
        content = dumps(code)
        written = any(_replace(folder / self._name, self._checksum(content) + content) for folder in self._folders)
        if self._folders and not written:
            tell("No folder could keep the compiled code, so every run compiles. Name one in NUMBA_CACHE_DIR.")
        return written

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self._stamp.encode() + content).digest()


def tell(message: str) -> None:
    """Once, and only to someone at a terminal."""
    if message not in _said and getattr(sys.stderr, "isatty", bool)():
        _said.add(message)
        tqdm.write(message, file=sys.stderr)


@cache
def _locate(file: str, chosen: str) -> tuple[str, list[Path]]:
    source = Path(file)
    return source.stem, _folders(source.parent, chosen) if source.is_file() else []


@cache
def _folders(beside: Path, chosen: str) -> list[Path]:
    """Where numba would look. Code that was compiled before a folder became read-only is still found there."""
    own = f"{beside.name}-{hashlib.sha256(os.fsencode(beside.absolute())).hexdigest()[:16]}"
    if chosen:
        return [Path(chosen, own)]
    user = Path(AppDirs(appname="numba", appauthor=False).user_cache_dir, own)
    # With no home folder, "~" stays as it is, and would name a folder in the working directory.
    return [beside / "__pycache__", *([user] if user.is_absolute() else [])]


def _replace(path: Path, content: bytes) -> bool:
    partial = path.with_name(f"{uuid.uuid4().hex[:12]}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content)
        partial.replace(path)
    except OSError:
        with suppress(OSError):
            partial.unlink()
        return False
    return True
