"""Preparation of the Malawi cases against the R package's."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

import naomi
from elgm import Graph
from tests.shared import CASES, shared_path


@cache
def load(name):
    case = naomi.read_case(shared_path("cases", f"{name}.toml"))
    inputs = naomi.read_inputs(**case.files)
    return inputs, case.options, naomi.Prepare(**case.options).fit_transform(inputs)


@pytest.mark.parametrize("name", CASES)
def test_strata_match(name):
    key = ["area_id", "sex", "age_group"]
    expected = pd.read_csv(shared_path("reference", name, "strata.csv")).set_index(key)
    strata = load(name)[2]["strata"].set_index(key)
    assert len(strata) == len(expected)
    for column in expected:
        np.testing.assert_allclose(strata.loc[expected.index, column], expected[column], rtol=1e-9, err_msg=column)


@pytest.mark.parametrize("name", CASES)
def test_neighbours_give_the_reference_structure(name):
    tables = load(name)[2]
    ids = tables["districts"]["area_id"].tolist()
    graph = Graph.from_edges(list(tables["neighbours"].itertuples(index=False, name=None)), nodes=ids)
    entries = pd.read_csv(shared_path("reference", name, "structure.csv"))
    expected = entries.pivot(index="area_id", columns="other_id", values="q").loc[ids, ids].fillna(0)
    np.testing.assert_allclose(graph.structure().toarray(), expected, rtol=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_row_counts_and_effects_match(name):
    inputs, _, tables = load(name)
    expected = json.loads(shared_path("reference", name, "values.json").read_text())["rows"]
    assert {table: len(tables[table]) for table in expected} == expected
    blocks = set(pd.read_csv(shared_path("reference", name, "parameters.csv"))["name"].str.split("[").str[0])
    assert tables["effects"]["included"].tolist() == [effect in blocks for effect in tables["effects"]["effect"]]
    for role, counts in tables["row_usage"].groupby("file"):
        assert counts["rows"].sum() == len(getattr(inputs, role))
    assert tables["warnings"].empty
