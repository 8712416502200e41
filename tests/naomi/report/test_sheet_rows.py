"""Our rows against those that XlsxWriter writes itself."""

import io

import numpy as np
import openpyxl
import xlsxwriter

from naomi.report.sheet_rows import fill_sheets

TEXTS = [
    "=1+1",
    "007",
    " edge ",
    "a<b>&amp;",
    "two\nlines\tand\r",
    "\0\x1f\uffff",
    "_x0041_",
    "Ségou",
    "",
    "x" * 40_000,
]


def cells(source):
    book = openpyxl.load_workbook(source, read_only=True)
    return [[(cell.value, cell.data_type, cell.number_format) for cell in row] for row in book.active.iter_rows()]


def test_rows_equal_xlsxwriters(tmp_path):
    numbers = np.random.default_rng(0).normal(size=2500) * 10.0 ** np.tile(np.arange(-25, 25), 50)
    numbers[[1, 1000, 1001]] = np.nan, np.inf, 0
    texts, outline = TEXTS + ["plain"] * (len(numbers) - len(TEXTS)), io.BytesIO()
    for target in outline, tmp_path / "expected.xlsx":
        with xlsxwriter.Workbook(target, {"constant_memory": target is not outline}) as book:
            sheet, styles = book.add_worksheet(), [book.add_format({"num_format": one}) for one in ("@", "0.0%")]
            sheet.write_row(0, 0, ["name", "value"])
            for column, style in enumerate(styles):
                sheet.write_blank(1, column, None, style)
            for row, (text, number) in enumerate(zip(texts, numbers, strict=True) if target is not outline else (), 1):
                if text:
                    sheet.write_string(row, 0, text, styles[0])
                if np.isfinite(number):
                    sheet.write_number(row, 1, float(f"{number:.12g}"), styles[1])
    fill_sheets(outline.getvalue(), [[texts, numbers]], tmp_path / "ours.xlsx")
    assert cells(tmp_path / "ours.xlsx") == cells(tmp_path / "expected.xlsx")
