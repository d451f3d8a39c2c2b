"""field(x, y, breaks=): lines across which the surface may jump."""

import json

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import scalespline as ss
from scalespline._cli import main
from scalespline._terms.breaks import Breaks
from scalespline._terms.term_kinds import parse

FORMULA = "z ~ field(x, y, breaks='fault', resolution=0.04, adaptive=False)"
FAULT = shapely.LineString([(0.2, -0.5), (0.8, 1.5)])
THROW = 2.0


def truth(x, y):
    return np.sin(3 * x) + y * y + THROW * (x > 0.35 + 0.3 * y)


rng = np.random.default_rng(0)
DATA = pd.DataFrame(rng.random((600, 2)), columns=["x", "y"])
DATA["z"] = truth(DATA.x, DATA.y) + rng.normal(0, 0.05, len(DATA))


def test_a_fault_keeps_its_throw_up_to_its_line(tmp_path):
    far = shapely.LineString([(5, 5), (6, 6)])
    with pytest.warns(ss.ScalesplineWarning, match=r"'fault'.* miss the survey, at row\(s\) 1"):
        model = ss.fit(FORMULA, DATA, objects={"fault": [FAULT, far]})
    model.save(tmp_path / "model.zarr")
    y, loaded = np.linspace(0.1, 0.9, 17), ss.load(tmp_path / "model.zarr")
    for gap in (1e-4, 0.04):
        sides = [pd.DataFrame({"x": 0.35 + 0.3 * y + k * gap, "y": y}) for k in (-1, 1)]
        west, east = (loaded.predict(k).estimate - truth(k.x, k.y) for k in sides)
        assert_allclose(east - west, 0, atol=0.05 * THROW)
    assert model.n == len(DATA)
    assert np.isfinite(model.predict({"x": [0.5, 9], "y": [0.5, 9]}, se=True)).all(axis=None)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (shapely.box(0, 0, 1, 1), "is a Polygon, and must be a line. To break along"),
        ([FAULT, shapely.Point(0, 0)], "at row 1, is a Point"),
        (shapely.LineString([(5, 5), (6, 6)]), "misses the survey: its bounds are"),
        (3, "holds no geometry"),
    ],
)
def test_a_bad_break_is_named(given, cause):
    with pytest.raises(ss.ScalesplineError, match=f"The break 'fault' of field.*{cause}"):
        ss.fit(FORMULA, DATA, objects={"fault": given})


def test_lines_are_brought_into_the_surveys_crs():
    lines = pytest.importorskip("geopandas").GeoSeries([FAULT], crs=4326)
    atom = parse("z ~ field(y, x, breaks='fault')").atoms[0]
    found = Breaks.of(atom, {"fault": lines.to_crs(32631)}, "EPSG:4326", ("x", "y"))
    assert found.swapped
    assert shapely.hausdorff_distance(found.lines[0], FAULT) < 1e-3


def test_the_command_takes_a_file_of_them(tmp_path, monkeypatch):
    pytest.importorskip("geopandas")
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("survey.csv", index=False)
    (tmp_path / "fault.geojson").write_text(json.dumps(shapely.geometry.mapping(FAULT)))
    formula = ["--formula", "z ~ field(x, y, resolution=0.05, adaptive=False)"]
    flags = ["--breaks", "fault.geojson", "--folds", "0", "--no-picture", "--resolution", "0.02"]
    main(["map", "survey.csv", *formula, *flags, "-o", "map.zarr"])
    cells = ss.open_map("map.zarr").estimate.to_dataframe().reset_index().dropna()
    assert (cells.estimate - truth(cells.x, cells.y)).abs().quantile(0.99) < 0.15
