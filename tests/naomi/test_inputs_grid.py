"""The quick reading of a regular table, against the csv module's."""

import csv
import io

from hypothesis import given, settings
from hypothesis import strategies as st

from naomi.inputs.sheets import _grid

PIECES = [*',;\t\n\n"" \\#\0\x0c\x1a\ufeff\u2028é', "NA", "007", "1.50", '"a,b"']


@settings(derandomize=True, deadline=None, max_examples=1000)
@given(st.lists(st.sampled_from(PIECES), max_size=14), st.sampled_from(",;\t"))
def test_it_finds_the_same_cells_or_declines(pieces, delimiter):
    table = delimiter.join("abc") + "".join(pieces)
    if (grid := _grid(table, delimiter)) is not None:
        records = list(csv.reader(io.StringIO(table), delimiter=delimiter, skipinitialspace=True))
        assert grid.tolist() == [record + [""] * (len(records[0]) - len(record)) for record in records]


def test_it_takes_quotes_and_short_rows_but_no_long_row():
    assert _grid('a,b\n"x, y", 007\n\nz\n', ",").tolist() == [["a", "b"], ["x, y", "007"], ["", ""], ["z", ""]]
    assert _grid("a,b\n1,2,\n", ",") is None
    assert _grid("a," * 1000 + "\n" * 1000, ",") is None
    assert _grid("a,b\n" + "1,2\n" * 262_143 + "1,2,3\n1,2\n", ",") is None
