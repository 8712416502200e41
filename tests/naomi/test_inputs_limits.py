"""Inputs that are too large are refused before they are unpacked."""

import struct
import zipfile

import pytest

from naomi.inputs import files, geojson, sheets, workbook
from tests.naomi import small_country as country
from tests.naomi.small_country import assert_mentions
from tests.naomi.test_inputs_forms import cells, zipped
from tests.naomi.test_inputs_forms import workbook as xlsx


def claiming(size, members):
    """A zip whose directory gives this size for each member."""
    content = bytearray(zipped(members))
    position = -1
    while (position := content.find(b"PK\x01\x02", position + 1)) >= 0:
        struct.pack_into("<I", content, position + 24, size)
    return bytes(content)


def test_a_file_over_the_limit(tmp_path):
    with open(tmp_path / "big.csv", "wb") as sparse:
        sparse.truncate(files.MAX_FILE_BYTES + files.MEGABYTE)
    assert_mentions(country.refusal(tmp_path, survey=tmp_path / "big.csv"), "big.csv", "251.0 MB", "limit of 250 MB")


@pytest.mark.parametrize(
    ("role", "names", "megabytes", "limit"),
    [
        ("areas", ["a.geojson"], 300, "250 MB"),
        ("survey", ["a.csv"], 300, "250 MB"),
        ("survey", ["xl/workbook.xml", "xl/sharedStrings.xml"], 150, "250 MB"),
        ("spectrum", ["a.DP", "a.PJN"], 150, "100 MB"),
        ("spectrum", [f"{i}.PJNZ" for i in range(11)], 200, "2,000 MB"),
    ],
)
def test_an_archive_that_unzips_past_the_limit(role, names, megabytes, limit, tmp_path):
    content = claiming(megabytes * files.MEGABYTE, dict.fromkeys(names, "x"))
    assert_mentions(country.refusal(tmp_path, **{role: content}), "unzipped", f"limit of {limit}")


@pytest.mark.parametrize("name", ["a.csv", "xl/workbook.xml"])
def test_an_archive_that_understates_its_size(name, tmp_path):
    assert "damaged" in country.refusal(tmp_path, survey=claiming(10, {name: "x" * 10**6}))


def test_inner_archives_share_one_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_UNZIPPED_BYTES", 2 * files.MEGABYTE)
    inner = zipped({"a.DP": "x" * 800_000, "a.PJN": "x"})
    message = country.refusal(tmp_path, spectrum=zipped(dict.fromkeys(["a.PJNZ", "b.PJNZ", "c.PJNZ"], inner)))
    assert_mentions(message, "c.PJNZ: unzipped", "limit of 2 MB")


def test_a_compression_method_that_cannot_be_bounded(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("a.csv", "x")
    assert "Deflate" in country.refusal(tmp_path, art=tmp_path / "a.zip")


@pytest.mark.parametrize(
    ("module", "name", "changed", "unit"),
    [
        (sheets, "MAX_ROWS", {}, "3 rows"),
        (sheets, "MAX_CELLS", {}, "3 cells"),
        (workbook, "MAX_CELLS", {"art": xlsx(a=cells(country.art()))}, "3 cells"),
        (geojson, "MAX_AREAS", {}, "9 areas"),
        (files, "MAX_MEMBERS", {"art": zipped(dict.fromkeys("abcd", ""))}, "4 files"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_counts_over_their_limits(module, name, changed, unit, tmp_path, monkeypatch):
    monkeypatch.setattr(module, name, 3)
    assert_mentions(country.refusal(tmp_path, **changed), "over the limit", unit)


def test_paths_that_are_not_files(tmp_path):
    message = country.refusal(tmp_path, art=tmp_path / "absent.csv", anc=tmp_path, survey=b"", spectrum=3)
    assert_mentions(message, "absent.csv: there is no such file", "not a file", "is empty", "spectrum must be the path")
