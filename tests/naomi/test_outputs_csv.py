"""CSV files read back as what was written, and hold no formula."""

import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from naomi.outputs.csv_files import escape_text, unescape_text, write_csv

awkward_text = st.text(alphabet="=+-@'\" ,;%\t\r\n1aé", max_size=6)


def read_cells(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1+1", "@SUM(A1)", " =1", "\t1", "\r=1", "'=1"])
def test_formulas_are_escaped(text):
    assert escape_text(text) == "'" + text


@pytest.mark.parametrize("text", ["MWI_4_1", "-12", "'s-Hertogenbosch", "u_rho_x[=1]", "80+", ""])
def test_other_text_is_left_alone(text):
    assert escape_text(text) == unescape_text(text) == text


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.tuples(awkward_text, awkward_text), min_size=1, max_size=4), st.sampled_from([1, 50]))
def test_any_text_reads_back(tmp_path_factory, pairs, repeats):
    path = tmp_path_factory.mktemp("csv") / "table.csv"
    write_csv(pd.DataFrame(pairs * repeats, columns=["id", "name"]).astype({"name": "category"}), path)
    rows = read_cells(path)[1:]
    assert [tuple(map(unescape_text, row)) for row in rows] == pairs * repeats
    assert not any(cell.lstrip().startswith(("=", "+", "@")) for row in rows for cell in row)


def test_a_long_mixed_table_reads_back(tmp_path, monkeypatch):
    monkeypatch.setattr("naomi.outputs.text_rows._BUFFER_BYTES", 100_000)
    rng = np.random.default_rng(0)
    size = 45_001
    table = pd.DataFrame(
        {
            "level": rng.integers(-2, 3, size),
            "name": rng.choice(["a", "b, c", "long" * 50], size),
            "value": rng.normal(size=size) * 10.0 ** rng.integers(-20, 20, size),
            "gaps": rng.choice([np.nan, -1.5e-9], size),
            "flag": rng.random(size) < 0.5,
        }
    )
    write_csv(table, tmp_path / "table.csv")
    read = pd.read_csv(tmp_path / "table.csv")
    pd.testing.assert_frame_equal(read, table, rtol=1e-11, atol=0)


@pytest.mark.parametrize(("name", "start"), [("Tete", b"name"), ("Zambézia", b"\xef\xbb\xbfname")])
def test_a_byte_order_mark_is_written_only_when_excel_needs_it(tmp_path, name, start):
    write_csv(pd.DataFrame({"name": [name]}), tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_bytes() == start + f"\n{name}\n".encode()


def written_numbers(path, values):
    write_csv(pd.DataFrame({"value": values}, dtype=float), path)
    return path.read_text().split("\n")[1:-1]


def test_numbers_look_as_python_writes_them(tmp_path):
    mantissas = [1, -1.5, 1.23456789012, 1.234567890126, 9.999999999994, 9.999999999996, np.nextafter(1, 0)]
    values = [0, 5e-324, 1.7e308, *(mantissa * 10.0**power for mantissa in mantissas for power in range(-300, 300))]
    assert written_numbers(tmp_path / "table.csv", values) == [f"{value:.12g}" for value in values]


@settings(derandomize=True, deadline=None)
@given(st.lists(st.floats(allow_nan=False), max_size=20))
def test_any_number_reads_back(tmp_path_factory, values):
    cells = written_numbers(tmp_path_factory.mktemp("csv") / "table.csv", values)
    np.testing.assert_allclose(list(map(float, cells)), values, rtol=5.1e-12)
