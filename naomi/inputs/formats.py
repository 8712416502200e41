"""Telling a file's format from its first bytes, so that a refusal can say what the file is."""

SHAPEFILE = b"\x00\x00\x27\x0a"
GEOPACKAGE = b"SQLite format 3\x00"
OLD_EXCEL = b"\xd0\xcf\x11\xe0"

_NAMES = {
    (SHAPEFILE,): "a shapefile",
    (GEOPACKAGE,): "a GeoPackage or another SQLite database",
    (OLD_EXCEL,): "an .xls workbook, or an Office file with a password",
    (b"PK\x03\x04", b"PK\x05\x06"): "a zip archive or a workbook",
    (b"\x1f\x8b",): "compressed with gzip, as R's .rds files are",
    (b"Rar!\x1a", b"7z\xbc\xaf", b"\xfd7zXZ", b"BZh91AY"): "an archive of another kind than zip",
    (b"RDX2\n", b"RDX3\n", b"X\n\x00\x00"): "an R data file",
    (b"<stata_dta>",): "a Stata file",
    (b"$FL2@", b"$FL3@"): "an SPSS file",
    (b"PAR1\x15", b"ARROW1\x00"): "a Parquet or Arrow file",
    (b"%PDF-",): "a PDF document",
    (b"\x89PNG", b"\xff\xd8\xff", b"II*\x00", b"MM\x00*"): "an image",
    (b"{\\rtf",): "rich text from a word processor",
    (b"version https://git-lfs",): "a Git LFS pointer, left in place of a file that was not downloaded",
    (b"<?xml", b"<!DOCTYPE", b"<!doctype", b"<html", b"<kml"): "a web page or XML, such as KML",
}


def format_name(content: bytes) -> str | None:
    """The words that follow "this is", for a format that is not plain text."""
    return next((name for starts, name in _NAMES.items() if content.startswith(starts)), None)
