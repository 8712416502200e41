"""The container: a zip of one JSON record and the NumPy arrays that it refers to."""

import io
import json
import math
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from elgm.storage.values import Record
from elgm.version import __version__

VERSION = 2
_FORMAT = "elgm-fit"
_RECORD = "fit.json"
# Twice what the largest allowed grid needs.
_MOST_BYTES = 16 * 2**30
_SAMPLED = 2048
# What reading a file raises when its bytes or its structure are not as they were written.
_SIGNS_OF_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(LookupError, TypeError, ValueError, AttributeError, ArithmeticError),
)


def check_destination(path: Path) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: there is no folder {path.parent}. Make it first.")
    if path.exists() and not (path.is_file() and (path.stat().st_size == 0 or _is_saved_fit(path))):
        raise FileExistsError(f"{path} exists and is not a saved fit. Choose another name, or remove it first.")


def write_archive(path: Path, record: Record, arrays: list[np.ndarray]) -> None:
    """Write beside `path` and then rename, so that it holds the old file or the new one and never a part."""
    header = {"format": _FORMAT, "version": VERSION, "written_by": __version__, "n_arrays": len(arrays)}
    path = path.resolve()
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
                archive.writestr(_RECORD, json.dumps(header | record, allow_nan=False))
                for number, array in enumerate(arrays):
                    archive.compression = zipfile.ZIP_DEFLATED if _compresses(array) else zipfile.ZIP_STORED
                    with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _compresses(array: np.ndarray) -> bool:
    """Draws and modes do not, and trying would take most of the time."""
    if array.size < _SAMPLED:
        return True
    starts = np.linspace(0, array.size, 10, dtype=np.int64)[1:-1]
    sample = b"".join(array.flat[start : start + 256].tobytes() for start in np.unique(starts // 256 * 256))
    return len(zlib.compress(sample, 1)) < 0.85 * len(sample)


def read_archive(path: Path) -> tuple[Record, list[np.ndarray]]:
    with path.open("rb") as file:
        with reporting_damage(path):
            archive = zipfile.ZipFile(file)
            record = _read_record(archive)
            version, writer = record["version"], record["written_by"]
            if type(version) is not int or version < 1:
                raise ValueError(f"its version is {version!r}")
        if version > VERSION:
            raise ValueError(
                f"{path} is in version {version} of the format, from elgm {writer}, and this release reads up to "
                f"version {VERSION}. Upgrade elgm."
            )
        with reporting_damage(path):
            return record, [_read_array(archive.read(f"arrays/{number}.npy")) for number in range(record["n_arrays"])]


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except _SIGNS_OF_DAMAGE as error:
        raise ValueError(
            f"{path} is damaged, or is not a saved fit ({type(error).__name__}: {error!s:.200}). "
            "Copy it again from its source, or fit and save again."
        ) from error


def _read_record(archive: zipfile.ZipFile) -> Record:
    if sum(member.file_size for member in archive.infolist()) > _MOST_BYTES:
        raise ValueError(f"it unzips to more than {_MOST_BYTES // 2**30} GiB")
    record = json.loads(archive.read(_RECORD))
    if record["format"] != _FORMAT:
        raise ValueError(f"its format is {record['format']!r}")
    return record


def _read_array(content: bytes) -> np.ndarray:
    """Unlike `numpy.load`, this sets no memory aside on the header's word."""
    stream = io.BytesIO(content)
    np.lib.format.read_magic(stream)
    shape, by_columns, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in "biufcmM":
        raise ValueError(f"an array holds {dtype}, not numbers")
    values = np.frombuffer(content, dtype, math.prod(shape), stream.tell())
    return values.reshape(shape, order="F" if by_columns else "C").astype(dtype.newbyteorder("="))


def _is_saved_fit(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return bool(_read_record(archive))
    except _SIGNS_OF_DAMAGE:
        return False
