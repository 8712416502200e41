"""Maps in every format and projection give the same districts and neighbours, also when their borders have gaps."""

import json
import subprocess
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import naomi
from naomi.cli.preparation import describe_inputs
from naomi.inputs import geojson
from naomi.inputs.areas import read_areas
from naomi.prepare.check import check_case
from naomi.prepare.neighbours import find_borders
from tests.naomi import small_country as country
from tests.naomi.small_country import assert_mentions
from tests.naomi.test_inputs_forms import zipped
from tests.naomi.test_prepare_doubts import case
from tests.shared import shared_path

RADIUS = 6378137.0
COLUMNS = ["area_id", "area_name", "area_level", "area_level_label", "parent_area_id", "spectrum_region_code"]
NOTHING = np.array([], dtype=object)
pytestmark = pytest.mark.filterwarnings("ignore:Normalized/laundered", "ignore:'crs' was not provided")


def mercator(points):
    """EPSG:3857, from its formula."""
    return RADIUS * np.column_stack([np.radians(points[:, 0]), np.arcsinh(np.tan(np.radians(points[:, 1])))])


def save(areas, path, columns=COLUMNS, crs="EPSG:4326", **options):
    shapes = areas["geometry"].to_numpy()
    shapes = shapely.transform(shapes, mercator) if crs == "EPSG:3857" else shapes
    fields = [areas[name].to_numpy() for name in columns]
    pyogrio.raw.write(path, shapely.to_wkb(shapes), fields, columns, crs=crs, **{"geometry_type": "Unknown"} | options)
    return path


@pytest.fixture
def small(tmp_path):
    return read_areas(country.write(tmp_path)["areas"])


def refusal(path):
    with pytest.raises(naomi.InputError) as caught:
        read_areas(path)
    return str(caught.value)


def pairs(areas):
    return find_borders(areas.query("area_level == 4")["geometry"].to_numpy(), NOTHING).pairs.tolist()


@cache
def malawi():
    return read_areas(shared_path("data", "demo_areas.geojson"))


@pytest.mark.parametrize("name", ["a.shp", "a.shp.zip", "a.gpkg", "a.geojson"])
def test_malawi_in_another_format_and_projection(name, tmp_path):
    columns = [*COLUMNS, "area_sort_order"]
    areas = read_areas(save(malawi(), tmp_path / name, columns, crs="EPSG:3857"))
    pd.testing.assert_frame_equal(areas[columns], malawi()[columns])
    bounds = [shapely.bounds(one["geometry"].to_numpy()) for one in (areas, malawi())]
    np.testing.assert_allclose(*bounds, atol=1e-9)
    assert pairs(areas) == pairs(malawi()) and len(pairs(areas)) == 62


def test_utm_lands_where_it_should_and_a_long_border_still_meets(small, tmp_path):
    # Zone 36 south has 33°E at 500 km east, and the equator at 10,000 km north.
    boxes = [shapely.box(5e5, 9e6, 6e5, 1e7), shapely.box(6e5, 9.4e6, 7e5, 9.5e6)]
    areas = read_areas(save(small[1:3].assign(geometry=boxes, parent_area_id=""), tmp_path / "a.shp", crs="EPSG:32736"))
    west, _, _, north = areas["geometry"][1].bounds
    assert (west, north) == pytest.approx((33, 0), abs=1e-9)
    assert find_borders(areas["geometry"].to_numpy(), NOTHING).pairs.tolist() == [[0, 1]]


SF_NAMES = ["area_id", "area_nm", "are_lvl", "ar_lvl_", "prnt_r_", "spctr__"]


@pytest.mark.parametrize("names", [COLUMNS[::-1], [name.upper() for name in COLUMNS], SF_NAMES])
def test_shortened_column_names(names, small, tmp_path):
    renamed = small.rename(columns=dict(zip(COLUMNS, names, strict=True))) if names != COLUMNS[::-1] else small
    pd.testing.assert_frame_equal(read_areas(save(renamed, tmp_path / "a.shp", names))[COLUMNS], small[COLUMNS])


@pytest.mark.parametrize(
    ("encoding", "stated"), [("UTF-8", True), ("UTF-8", False), ("cp1252", False), ("cp850", True)]
)
def test_accents_survive_with_or_without_a_stated_encoding(encoding, stated, small, tmp_path):
    path = save(small, tmp_path / "a.shp", encoding=encoding)
    if not stated:
        path.with_suffix(".cpg").unlink()
    assert read_areas(path)["area_name"][1] == "Région C"


def test_parts_in_capitals_in_a_folder_of_a_zip_and_with_no_projection(small, tmp_path):
    save(small, tmp_path / "a.shp", crs=None)
    parts = {f"maps!/Carte{part.suffix.upper()}": part.read_bytes() for part in tmp_path.glob("a.*")}
    (tmp_path / "map.zip").write_bytes(zipped(parts | {"__MACOSX/maps!/._Carte.SHP": "x", "notes.json": "{}"}))
    assert shapely.equals(read_areas(tmp_path / "map.zip")["geometry"].to_numpy(), small["geometry"].to_numpy()).all()


@pytest.mark.parametrize(
    ("ending", "change", "words"),
    [
        (".dbf", None, "the .dbf is missing"),
        (".shx", None, "the .shx is missing"),
        (".shp", lambda content: content[:-40], "the .shp file is damaged or cut short"),
        (".dbf", lambda content: content[:-40], "the .dbf file is damaged or cut short"),
        (".dbf", lambda content: content[:4] + b"\x08" + content[5:], "9 shapes, but 8 rows"),
    ],
)
def test_a_broken_shapefile(ending, change, words, small, tmp_path):
    part = save(small, tmp_path / "a.shp").with_suffix(ending)
    part.write_bytes(change(part.read_bytes())) if change else part.unlink()
    assert_mentions(refusal(tmp_path / "a.shp"), "a.shp: ", words)


def test_a_geopackages_layer_is_found_but_never_guessed(small, tmp_path):
    path = save(small, tmp_path / "a.gpkg", ["area_name"], layer="lakes")
    assert len(read_areas(save(small, path, layer="districts"))) == 9
    assert "layers districts, old each have" in refusal(save(small, path, layer="old"))
    path.write_bytes(path.read_bytes()[:3000])
    assert "damaged" in refusal(path)


@pytest.mark.parametrize("name", ["a.shp", "a.gpkg"])
def test_limits_and_faults_are_as_for_geojson(name, small, tmp_path, monkeypatch):
    points = small.assign(geometry=shapely.centroid(small["geometry"].to_numpy()))
    assert_mentions(refusal(save(points, tmp_path / name)), f"{name}, row 1, column geometry", "not a Polygon")
    monkeypatch.setattr(geojson, "MAX_AREAS", 8)
    assert "9 areas, over the limit" in refusal(tmp_path / name)


def test_a_projection_with_an_accent_in_its_name_and_an_area_with_no_shape(small, tmp_path):
    areas = small.assign(geometry=[None, *small["geometry"][1:]])
    projection = save(areas, tmp_path / "a.shp", crs="EPSG:3857", geometry_type="Polygon").with_suffix(".prj")
    projection.write_bytes(projection.read_bytes().replace(b"WGS_1984_Web", "Côte".encode("cp1252"), 1))
    first, second, *_ = read_areas(tmp_path / "a.shp")["geometry"]
    assert (first, second.bounds) == (None, pytest.approx((0, 0, 2, 1), abs=1e-9))


def test_a_wild_coordinate_is_refused_before_it_is_converted(small, tmp_path):
    wild = small[:1].assign(geometry=[shapely.box(0, 0, 1e200, 1)])
    assert "row 1, column geometry" in refusal(save(wild, tmp_path / "a.shp", crs="EPSG:3857"))


def test_the_record_covers_every_part_of_a_shapefile(small, tmp_path):
    before = describe_inputs({"areas": save(small, tmp_path / "a.shp")})
    assert describe_inputs({"areas": save(small.assign(area_name="x"), tmp_path / "a.shp")}) != before


def test_geojson_needs_no_gdal(tmp_path):
    script = "import sys, naomi.inputs.areas as a; a.read_areas(a.Path(sys.argv[1])); print('pyogrio' in sys.modules)"
    command = [sys.executable, "-c", script, country.write(tmp_path)["areas"]]
    assert subprocess.run(command, capture_output=True, text=True).stdout == "False\n"


def test_a_ring_may_mix_two_and_three_dimensions(small, tmp_path):
    features = country.areas()
    features[4]["geometry"]["coordinates"][0][1].append(900)
    assert read_areas(country.write(tmp_path, areas=features)["areas"])["geometry"][5] == small["geometry"][5]


def test_a_projection_named_by_a_path_is_not_opened(small, tmp_path):
    wkt = save(small, tmp_path / "a.shp", crs="EPSG:3857").with_suffix(".prj")
    document = {"crs": {"properties": {"name": str(wkt)}}, "features": [country.feature("C", 0, None, 1000, 2000)]}
    assert read_areas(country.write(tmp_path, areas=json.dumps(document).encode())["areas"])["geometry"][1].area == 1000


def shrunk(degrees, names):
    areas = malawi().copy()
    chosen = (areas["area_level"] == 4) & areas["area_name"].str.contains(names)
    areas.loc[chosen, "geometry"] = shapely.buffer(areas.loc[chosen, "geometry"].to_numpy(), -degrees)
    return areas


@pytest.mark.parametrize(("degrees", "names"), [(1e-5, "City"), (2e-4, "City"), (1e-5, "")])
def test_slivers_change_no_neighbour(degrees, names):
    assert pairs(shrunk(degrees, names)) == pairs(malawi())


def test_a_wider_gap_is_named():
    inputs, options = case()
    tables = naomi.Prepare(**options).transform(replace(inputs, areas=shrunk(1e-3, "Zomba City")))
    assert_mentions(tables["warnings"]["message"][0], "demo_areas.geojson", "Zomba City", "110 m", "not taken for")


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.floats(0.01, 29), st.sampled_from([1, 1 / 111_320]))
def test_a_gap_is_bridged_unless_a_district_fills_it(metres, unit):
    edges = unit * np.array([0, 1e4, 1e4 + metres, 2e4])
    left, strip, right = shapely.box(edges[:-1], 0, edges[1:], unit * 1e4)
    assert find_borders(np.array([left, right]), NOTHING).bridged == {(0, 1): pytest.approx(metres)}
    assert find_borders(np.array([left, right, strip]), NOTHING).pairs.tolist() == [[0, 2], [1, 2]]
    assert len(find_borders(np.array([left, right]), np.array([strip])).pairs) == 0


def test_check_names_slivers_islands_and_overlaps(tmp_path):
    spans = [(0, 1), (1.00001, 2), (1.2, 2), (5, 6)]
    areas = [*country.areas()[:2], *(country.feature(f"D{i}", 2, "P1", *span) for i, span in enumerate(spans, 1))]
    assert_mentions(
        str(check_case(country.write_case(tmp_path, areas=areas))),
        "no neighbour: Région D4 (D4).",
        "gap of up to 1.1 m: Région D1 (D1) and Région D2 (D2)",
        "on top of another: Région D2 (D2) and Région D3 (D3), 100%",
    )
