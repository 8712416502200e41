"""Preparation of the Malawi cases against the R package's."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import naomi
from elgm import Graph
from naomi.inputs.case import ROLES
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


def test_the_order_of_rows_changes_nothing():
    inputs, options, tables = load("malawi")
    shuffled = replace(inputs, **{role: getattr(inputs, role).sample(frac=1, random_state=1) for role in ROLES})
    for name, table in naomi.Prepare(**options).fit_transform(shuffled).items():
        pd.testing.assert_frame_equal(table, tables[name], check_exact=True, obj=name)


def test_renamed_areas_keep_their_neighbours_and_values():
    inputs, options, tables = load("malawi")
    ids = inputs.areas["area_id"]
    names = dict(zip(ids, np.random.default_rng(0).permutation(len(ids)).astype(str).tolist(), strict=True))
    frames = {role: getattr(inputs, role) for role in ROLES} | {"areas": inputs.areas.drop(columns="area_sort_order")}
    renamed = replace(inputs, **{role: rename(frame, names) for role, frame in frames.items()})
    actual = naomi.Prepare(**options | {"area_scope": names["MWI"]}).fit_transform(renamed)
    assert actual["districts"]["area_id"].tolist() != rename(tables["districts"], names)["area_id"].tolist()
    for view in (with_strata, with_flows):
        ours, theirs = view(actual), rename(view(tables), names)
        key = list(ours.select_dtypes(exclude="number"))
        pd.testing.assert_frame_equal(*(one.sort_values(key, ignore_index=True) for one in (ours, theirs)), rtol=1e-12)


def rename(frame, names):
    return frame.assign(**{name: frame[name].replace(names) for name in frame if "area_id" in name})


def with_strata(tables):
    rows = tables["survey_prevalence"].merge(tables["survey_prevalence_strata"])
    return rows.merge(tables["strata"], on="stratum", suffixes=("_row", "")).drop(columns=["observation", "stratum"])


def with_flows(tables):
    rows = tables["art"].merge(tables["art_terms"]).merge(tables["attendance"]).merge(tables["art_group_strata"])
    rows = rows.merge(tables["strata"], on="stratum", suffixes=("_row", ""))
    return rows.drop(columns=["observation", "stratum", "flow", "group"])
