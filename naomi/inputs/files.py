"""Bytes and text from files and zip archives, within limits on their size."""

import codecs
import csv
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from naomi.inputs.formats import format_name
from naomi.inputs.problems import InputError

MEGABYTE = 10**6
MAX_FILE_BYTES = 250 * MEGABYTE
MAX_UNZIPPED_BYTES = 2000 * MEGABYTE
MAX_MEMBERS = 2000

_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, ValueError, OSError)
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int | None = None) -> bytes:
    limit = limit or MAX_FILE_BYTES
    try:
        if not path.is_file():
            reason = "it is not a file" if path.exists() else "there is no such file"
            raise InputError(f"{path}: {reason}. Check the path.")
        require_within(path.name, "the file is", path.stat().st_size, limit)
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: the file cannot be read ({error.strerror}).") from error
    if not content:
        raise InputError(f"{path.name}: the file is empty.")
    return content


def require_within(source: str, subject: str, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"{source}: {subject} {size / MEGABYTE:,.1f} MB, over the limit of {limit / MEGABYTE:,.0f} MB. "
            "Check that it is the right file, and leave out what the model does not need."
        )


def decode(content: bytes, source: str, advice: str = "Save it as UTF-8 text.") -> str:
    """Text from UTF-8, UTF-16, UTF-32 or Windows-1252."""
    with suppress(UnicodeError):
        wide = _wide_encoding(content)
        text = content.decode(wide) if wide else _decode_narrow(content)
        if "\0" not in text:
            return text.lstrip("\ufeff").rstrip("\x1a")
    what = format_name(content) or "not text in UTF-8, UTF-16 or Windows-1252"
    raise InputError(f"{source}: this is {what}. {advice}")


@contextmanager
def long_csv_fields() -> Iterator[None]:
    """Lift the csv module's limit on a cell, which a boundary written as text passes. It is set for the process."""
    previous = csv.field_size_limit(MAX_FILE_BYTES)
    try:
        yield
    finally:
        csv.field_size_limit(previous)


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:200]
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > len(start) / 4:
            return encoding
    return None


def _decode_narrow(content: bytes) -> str:
    with suppress(UnicodeError):
        return content.decode()
    # Mostly UTF-8 means that a few letters were pasted in from Windows. Otherwise all of it is from there.
    sound = content.decode(errors="ignore")
    n_stray, n_sound = len(content) - len(sound.encode()), len(sound) - len(sound.encode("ascii", errors="ignore"))
    if n_stray > n_sound:
        return content.removeprefix(codecs.BOM_UTF8).decode("cp1252")
    text = content.decode(errors="surrogateescape")
    return re.sub("[\udc80-\udcff]+", lambda stray: stray[0].encode(errors="surrogateescape").decode("cp1252"), text)


def is_other_code_page(content: bytes, text: str) -> bool:
    """Whether `decode` has made runs of accented letters out of another script, which it cannot tell from Latin."""
    runs = re.search("[^\0-\x7f]{4}", text)
    return bool(runs and not _wide_encoding(content) and runs[0].encode() not in content)


def is_zip(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"PK\x05\x06"))


@dataclass
class _Unzipped:
    """What an archive and the archives inside it have given so far."""

    size: int = 0


class Archive:
    """A zip archive in memory. Folders and the hidden files that macOS adds are not among its `names`."""

    def __init__(self, content: bytes, source: str, outer: "Archive | None" = None) -> None:
        self.source = source
        self._unzipped: _Unzipped = outer._unzipped if outer else _Unzipped()
        try:
            self._zip = zipfile.ZipFile(io.BytesIO(content))
        except _ZIP_ERRORS as error:
            raise InputError(f"{source}: the zip archive is damaged or cut short. Copy or save it again.") from error
        members = self._zip.infolist()
        if len(members) > MAX_MEMBERS:
            raise InputError(f"{source}: the archive has {len(members):,} files, over the limit of {MAX_MEMBERS:,}.")
        require_within(source, "unzipped, it is", sum(member.file_size for member in members), MAX_UNZIPPED_BYTES)
        self.names = sorted(member.filename for member in members if not _is_clutter(member.filename))
        if len(set(self.names)) < len(self.names):
            raise InputError(f"{source}: the archive holds two files of the same name. Zip the files again.")

    def ending(self, *suffixes: str) -> list[str]:
        return [name for name in self.names if name.lower().endswith(suffixes)]

    def size(self) -> int:
        return sum(member.file_size for member in self._zip.infolist())

    def read(self, name: str, limit: int | None = None) -> bytes:
        member = self._zip.getinfo(name)
        require_within(self.source, f"unzipped, {name} is", member.file_size, limit or MAX_FILE_BYTES)
        self._unzipped.size += member.file_size
        require_within(self.source, "unzipped, the whole input passes", self._unzipped.size, MAX_UNZIPPED_BYTES)
        # Only these two methods stop at the size asked for, when an archive understates it.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{self.source}: {name} is compressed in an unusual way. Zip it again, with Deflate.")
        try:
            with self._zip.open(member) as stream:
                return stream.read(member.file_size + 1)
        except _ZIP_ERRORS as error:
            raise InputError(f"{self.source}: {name} is damaged or has a password. Zip it again.") from error


def _is_clutter(name: str) -> bool:
    parts = name.replace("\\", "/").split("/")
    return (
        "__MACOSX" in parts or parts[-1] in ("", ".DS_Store", "Thumbs.db", "desktop.ini") or parts[-1].startswith("._")
    )
