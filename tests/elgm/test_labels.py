"""Tables of any library are read by name, and labels are matched by what they mean."""

import datetime
import decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from elgm import AR1, ICAR, IID, Column, EmpiricalBayes, Formula, Gaussian, Graph, Intercept, Linear, Model
from elgm.labels import as_labels, locate
from elgm.model.evaluation import Evaluator
from elgm.model.model import bind
from elgm.tables import Tables
from tests.elgm.test_storage import reload

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)
COLUMNS = {"a": RNG.normal(size=30), "b": RNG.normal(size=30), "g": list("pqr") * 10}
X = pd.DataFrame(COLUMNS)
Y = 2 * X["a"] - X["b"] + X["g"].map("pqr".index) + RNG.normal(0, 0.1, 30)
MODEL = Model(Gaussian(Intercept() + Linear(["a", "b"]) + IID("g", sigma=1.0), 0.1))


def fitted(model, X, y=None):
    return EmpiricalBayes(model, random_state=0).fit(X, y)


def _polars_columns(columns):
    return {name: pl.Series(values) for name, values in columns.items()}


def _records(columns):
    return pd.DataFrame(columns).to_records(index=False)


@pytest.mark.parametrize("make", [pl.DataFrame, pl.LazyFrame, _polars_columns, _records])
def test_any_table_is_read_by_name(make, tmp_path):
    fit, expected = fitted(MODEL, make(COLUMNS), pl.Series(Y.to_numpy())), fitted(MODEL, X, Y)
    backwards = make(dict(reversed(COLUMNS.items())))
    assert list(fit.feature_names_in_) == list(COLUMNS)
    for one in (fit, expected, reload(fit, tmp_path)):
        np.testing.assert_array_equal(one.predict(backwards), expected.predict(X))
    assert fit.score(backwards, pl.DataFrame({"y": Y.to_numpy()})) == expected.score(X, Y)


def test_a_mapping_may_hold_any_tables():
    model = Model(Gaussian(Linear("a").sum("rows", by="g"), 1.0, table="groups", response="total"))
    groups = {"g": list("rqp"), "total": [1.0, 2.0, 4.0]}
    mixed, plain = (fitted(model, {"rows": kind(COLUMNS), "groups": kind(groups)}) for kind in (pl.DataFrame, dict))
    assert mixed.log_evidence_ == plain.log_evidence_


def test_polars_types_keep_their_meaning():
    noon = datetime.datetime(2020, 6, 1, 12)
    table = pl.DataFrame({"age": ["old", "young"], "day": [noon.date()] * 2, "at": [noon] * 2, "n": [1, None]})
    table = table.with_columns(
        pl.col("age").cast(pl.Enum(["young", "middle", "old"])), pl.col("at").dt.replace_time_zone("Africa/Blantyre")
    )
    frame = Tables(table).data
    assert frame["at"][0] == pd.Timestamp(noon, tz="Africa/Blantyre") and frame["day"][0] == pd.Timestamp(noon.date())
    assert list(Model(Gaussian(AR1("age"))).sample_prior(table, 1))[:3] == ["age[young]", "age[middle]", "age[old]"]
    with pytest.raises(ValueError, match="column 'n', row 1.*missing"):
        fitted(Model(Gaussian(Linear("n"))), table, [1, 2])


def test_a_shuffled_y_is_matched_by_position_with_a_warning():
    shuffled = Y.sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match=r"index of y .* row 0 of X gets the value labelled 2\b"):
        fit = fitted(MODEL, X, shuffled)
    assert fit.log_evidence_ == fitted(MODEL, X, shuffled.to_numpy()).log_evidence_
    with pytest.warns(UserWarning, match="index of y"):
        fit.score(X, shuffled.to_frame())
    fitted(MODEL, COLUMNS, shuffled)  # This X has no labels to disagree with.
    fitted(MODEL, X, Y.set_axis(range(100, 130)))


def test_a_categorical_slope_is_not_read_as_numbers_in_silence():
    with pytest.warns(UserWarning, match="column 'dose' is categorical.*replicate="):
        Model(Gaussian(IID("g", slope="dose"))).sample_prior(X.assign(dose=pd.Categorical([1, 2, 5] * 10)), 1)


def test_an_array_for_a_fit_with_names_warns():
    with pytest.warns(UserWarning, match=r"columns are read as \['a', 'b', 'g'\]"):
        fitted(MODEL, X, Y).predict(X.to_numpy())


DAYS = pd.Series(pd.to_datetime(["2020-01-01", "2020-02-01", "2020-03-01"]))
TEXT_DAYS, TENTHS, WHOLE = DAYS.dt.strftime("%Y-%m-%d"), pd.Series([0.1, 1 / 3, 0.7]), pd.Series([0, 1, 10])
SAME_LABELS = {
    "text and datetimes": (TEXT_DAYS, DAYS),
    "text and dates": (TEXT_DAYS, DAYS.dt.date),
    "dates and datetimes": (DAYS.dt.date, DAYS.dt.as_unit("s")),
    "text and months": (DAYS.dt.strftime("%Y-%m"), DAYS.dt.to_period("M")),
    "with and without a zone": (DAYS, DAYS.dt.tz_localize("Africa/Blantyre")),
    "float32 and float64": (TENTHS.astype("float32"), TENTHS),
    "rounding": (pd.Series([0.3, 0.6, 0.9]), pd.Series([0.1 + 0.2, 0.1 * 6, 0.3 * 3])),
    "decimals": (pd.Series([0.1, 0.2, 0.5]), pd.Series(map(decimal.Decimal, ["0.10", "0.2", "0.5"]))),
    "bool and int": (pd.Series([False, True, True]), pd.Series([0, 1, 1])),
    "bool and text": (pd.Series([False, True, True]), pd.Series(["FALSE", "TRUE", "TRUE"])),
    "int and float": (WHOLE, WHOLE * 1.0),
    "int and text": (WHOLE, WHOLE.astype(str)),
    "int and padded text": (WHOLE.astype("Int8"), WHOLE.map("{:03}".format).astype("category")),
    "bytes and text": (pd.Series([b"a", b"b", b"c"]), pd.Series(list("abc"))),
}


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("name", SAME_LABELS)
def test_a_label_of_another_type_is_found(name, direction):
    first, second = SAME_LABELS[name][::direction]
    known, new = pd.DataFrame({"g": first, "x": [1.0, 2.0, 4.0], "t": 0}), pd.DataFrame({"g": second, "t": 0})
    levels = first.drop_duplicates().tolist()
    graph = Graph.from_edges([second[:2].tolist()], levels)
    for effect in (
        IID("g") + IID("t", replicate="g"),
        Formula("0 + C(g)") + AR1("g", levels=levels) + ICAR("g", graph),
    ):
        model = Model(Gaussian(effect, 1.0))
        binding = bind(model, known, observed=False)
        draw = RNG.normal(size=(1, len(binding.parameters.names("natural"))))
        values = [Evaluator.of_expression(binding, Tables(x), None)(draw, RNG) for x in (known, new)]
        np.testing.assert_array_equal(values[0]["value"], values[1]["value"])
    shared = IID("g", sigma=1.0)
    joined = Model(Gaussian(Column("x").sum("known", by="g") + 0 * shared + 0 * shared.sum("known"), 1.0, table="new"))
    draw = joined.sample_prior({"known": known, "new": new}, 1)
    assert draw.shape[1] == len(levels)
    totals = known.groupby("g", observed=True)["x"].transform("sum")
    np.testing.assert_array_equal(joined.evaluate({"known": known, "new": new}, draw)[0], totals)


@pytest.mark.parametrize(
    "known, new, doubt",
    [
        (["North", "South"], "north ", "the fit has the level 'North'"),
        (["01", "02"], "1", "the fit has the level '01'"),
        (["01/02/2020", "01/03/2020"], DAYS[1], "of another type, such as '01/02/2020'"),
        ([1, 2], "one", "of another type"),
    ],
)
def test_a_doubtful_new_level_is_named(known, new, doubt):
    fit = fitted(Model(Gaussian(IID("g", sigma=1.0), 1.0)), {"g": known}, [1.0, 2.0])
    with pytest.warns(UserWarning, match=f"column 'g', the value .* is taken as a new level.*{doubt}"):
        assert fit.predict({"g": [new]}, return_std=True)[1] == pytest.approx(1)


def test_a_plainly_new_level_passes_and_an_ambiguous_one_does_not():
    fit = fitted(Model(Gaussian(IID("g", sigma=1.0), 1.0)), {"g": ["7", "007"]}, [1.0, 2.0])
    fit.predict({"g": ["8", "other"]})
    with pytest.raises(ValueError, match=r"row 0: the value 7 could mean any of \['007', '7'\]"):
        fit.predict({"g": [7]})


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.integers(-(2**62), 2**62) | st.text(), min_size=2, unique=True))
def test_different_labels_of_one_type_never_match(labels):
    for kind in (int, str):
        own = [label for label in labels if isinstance(label, kind)]
        found = locate(as_labels(own[1:]), pd.Series(own, dtype=object))
        assert found.tolist() == list(range(-1, len(own) - 1))


def test_a_graphs_labelled_inputs_are_aligned():
    adjacency = pd.DataFrame([[0, 0, 1], [1, 1, 0], [0, 0, 1]], index=[1, 2, 3], columns=["3", "1", "2"])
    assert Graph.from_matrix(adjacency).edges == [(1, 2), (2, 3)]
    assert Graph.from_matrix(adjacency, nodes=[2, 3, 1]).edges == [(2, 3), (2, 1)]
    assert Graph.from_edges(pl.DataFrame({"a": [1], "b": [2]}), pl.Series([2, 1, 3])).edges == [(2, 1)]
    boxes = pd.Series([shapely.box(x, 0, x + 1, 1) for x in (0, 1, 5)], list("abc"))
    assert Graph.from_polygons(boxes, list("cab")).edges == [("a", "b")]
