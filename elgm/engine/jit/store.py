"""Machine code on disk. A file that is stale, damaged or cannot be written only means compiling again."""

import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

_said: set[str] = set()


class Slot:
    """The file for one kernel and one set of argument types. It holds the code for one `stamp` at a time."""

    def __init__(self, function: Callable[..., object], variant: str, stamp: str) -> None:
        module, self._folders = _locate(function.__code__.co_filename, os.environ.get("NUMBA_CACHE_DIR", ""))
        self._name = f"{module}.{function.__name__.strip('<>')}-{variant[:12]}.kernel.nbc"
        self._stamp = stamp

    def read(self) -> object:
        for folder in self._folders:
            with suppress(OSError):
                with open(os.path.join(folder, self._name), "rb", buffering=0) as file:
                    content = memoryview(file.read())
                if content[:32] == self._checksum(content[32:]):
                    return pickle.loads(content[32:])
        return None

    def write(self, code: object) -> bool:
        # numba's types need its own pickler.
        content = getattr(sys.modules.get("numba.core.serialize"), "dumps", pickle.dumps)(code)
        written = any(_replace(folder / self._name, self._checksum(content) + content) for folder in self._folders)
        if self._folders and not written:
            tell("No folder could keep the compiled code, so every run compiles. Name one in NUMBA_CACHE_DIR.")
        return written

    def _checksum(self, content: bytes | memoryview) -> bytes:
        checksum = hashlib.sha256(self._stamp.encode())
        checksum.update(content)
        return checksum.digest()


def tell(message: str) -> None:
    """Once, and only to someone at a terminal."""
    if message not in _said and getattr(sys.stderr, "isatty", bool)():
        from tqdm import tqdm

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
    user = Path(_user_cache(), own)
    # With no home folder, "~" stays as it is, and would name a folder in the working directory.
    return [beside / "__pycache__", *([user] if user.is_absolute() else [])]


def _user_cache() -> str:
    if sys.platform == "win32":
        return os.path.join(os.environ.get("LOCALAPPDATA", "~"), "numba", "Cache")
    usual = os.path.expanduser("~/Library/Caches" if sys.platform == "darwin" else "~/.cache")
    return os.path.join(usual if sys.platform == "darwin" else os.environ.get("XDG_CACHE_HOME", usual), "numba")


def _replace(path: Path, content: bytes) -> bool:
    partial = path.with_name(f"{os.urandom(6).hex()}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial.write_bytes(content)
        partial.replace(path)
    except OSError:
        with suppress(OSError):
            partial.unlink()
        return False
    return True
