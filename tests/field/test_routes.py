"""Which cells and which solver a field gets, and what it says of them."""

import re

import numpy as np
import pandas as pd
import pytest

import scalespline as ss
from scalespline._cluster.memory import Allowance, Memory
from scalespline._estimate import procedure
from scalespline._estimate.fields import adaptation
from scalespline._terms.field import plan, route, tile_plan
from scalespline._terms.field.plan import MeshOptions, scatter_of
from scalespline._terms.field.route import plan_field

pytestmark = pytest.mark.filterwarnings("ignore::scalespline.ScalesplineWarning")
SQUARE = np.random.default_rng(0).random((30_000, 2))
ROOM = Memory(Allowance(16e9, "this test"))


def planned(points, rows, resolution=None, memory=ROOM, **wishes):
    scatter = scatter_of("field(x, y)", points, rows, np.ones(2), 40)
    return plan_field("field(x, y)", scatter, memory, MeshOptions(resolution, 40, **wishes))


def test_a_small_survey_is_solved_directly():
    found = planned(SQUARE[:5000], None)
    assert (found.tiling, found.route) == (None, plan.Route())


def test_one_factor_is_worth_cells_that_are_a_little_wider(monkeypatch):
    monkeypatch.setattr(plan, "MOST_NODES", 30_000)
    found = planned(SQUARE, None)
    assert found.tiling is None
    assert "times the mean gap" in found.route.reason
    assert planned(SQUARE[:20_000], len(SQUARE)).tiling


@pytest.mark.parametrize("rows", [10**6, 10**7, 10**8])
def test_a_large_survey_has_a_cell_for_each_row(rows):
    found = planned(SQUARE, rows)
    assert found.meshes[-1].step[0] == pytest.approx(0.9 / rows**0.5, rel=0.02)
    assert (found.meshes[-1].columns(SQUARE).sum(axis=1) > 1 - 1e-9).all()
    assert sum(each.size for each in found.meshes[:-1]) < 10_000
    assert not found.route.shortfall


def test_a_corridor_has_cells_only_near_its_rows():
    along = np.linspace(0, 1, 30_000)
    found = planned(np.column_stack([along, 0.3 * np.sin(6 * along)]), None, 2e-5)
    fine = found.meshes[-1]
    assert max(fine.shape) > 50_000
    assert fine.size < 0.02 * np.prod(fine.shape)


@pytest.mark.parametrize(
    ("limits", "remedy"),
    [({"memory": Memory(Allowance(1e9, "a test"))}, "more memory"), ({"disk": 2e9}, "scratch=")],
)
def test_a_lack_of_room_is_never_silent(limits, remedy):
    found = planned(SQUARE, 10**8, **limits).route
    assert "times as wide as its rows support" in found.shortfall
    assert remedy in found.remedy
    with pytest.raises(ss.ScalesplineError, match=f"{remedy}.* A resolution of .* fits"):
        planned(SQUARE, 10**8, 1e-4, **limits)


def test_the_resolution_that_just_fits_alone_is_refused_with_folds():
    def advised(resolution, validated):
        with pytest.raises(ss.ScalesplineError, match="scratch=") as refusal:
            planned(SQUARE, 10**8, resolution, disk=2e9, validated=validated)
        return float(re.search(r"A resolution of (\S+) fits", str(refusal.value))[1])

    alone = advised(1e-4, False)
    assert planned(SQUARE, 10**8, alone, disk=2e9).tiling
    assert planned(SQUARE, 10**8, advised(alone, True), disk=2e9, validated=True).tiling


def survey(n, frequency, noise):
    generator = np.random.default_rng(1)
    x, y = generator.random((2, n))
    waves = np.geomspace(2, frequency, 40) * np.exp(2j * np.pi * generator.random(40))
    truth = (
        np.cos(np.outer(x, waves.real) + np.outer(y, waves.imag) + np.arange(40))
        @ np.abs(waves) ** -0.7
    )
    return pd.DataFrame({"x": x, "y": y, "z": truth + generator.normal(0, noise, n)})


@pytest.fixture
def small_factors(monkeypatch):
    monkeypatch.setattr(plan, "MOST_NODES", 2500)
    monkeypatch.setattr(route, "MOST_NODES", 2500)
    monkeypatch.setattr(tile_plan, "SQUARES", 4)


@pytest.mark.usefixtures("small_factors")
def test_the_rows_choose_the_cells():
    smooth, rough = (
        ss.fit("z ~ field(x, y, adaptive=False)", survey(8000, k, 0.05)) for k in (6, 200)
    )
    assert not smooth._fitted.basis.tiled
    assert "as fine as the detail that the rows show" in " ".join(smooth.summary().split())
    assert rough._fitted.basis.tiled
    assert "field_blurred" not in [each.code for each in (*smooth.warnings, *rough.warnings)]


@pytest.mark.usefixtures("small_factors")
def test_what_bars_tiles_is_named(tmp_path):
    rows = survey(6000, 200, 0.05).assign(
        g=lambda k: (k.x // 0.025 + 40 * (k.y // 0.025)).astype(str)
    )
    model = ss.fit("z ~ field(x, y, adaptive=False) + re(g)", rows)
    model.save(tmp_path / "model")
    for each in (model, ss.load(tmp_path / "model").refit()):
        (warning,) = [k for k in each.warnings if k.code == "field_blurred"]
        assert "because of re(g), which has 1," in str(warning)
    with pytest.raises(ss.ScalesplineError, match="because of bounds="):
        ss.fit("z ~ field(x, y, resolution=1e-5)", rows.assign(x=1e3 * rows.x), bounds=(-9, 9))


def test_a_dear_field_adapts_to_a_draft(monkeypatch):
    drafts, draft = [], procedure.Procedure._draft
    monkeypatch.setattr(adaptation, "_COSTLY_WIDTH", 0)
    monkeypatch.setattr(procedure.Procedure, "_draft", lambda *k: drafts.append(k) or draft(*k))
    rows = survey(5000, 120, 0).assign(
        truth=lambda k: k.z * np.where(k.x > 0.5, 10, 0.02) * (k.x - 0.5)
    )
    rows["z"] = rows.truth + np.random.default_rng(0).normal(0, 0.003, len(rows))
    model = ss.fit("z ~ field(x, y)", rows[:4000])
    assert drafts
    assert "Its roughness varies" in " ".join(model.summary().split())
    new = model.predict(rows[4000:], se=True)
    assert new.se[rows.x > 0.8].median() > 2 * new.se[rows.x < 0.4].median()
    assert ((new.estimate - rows.truth[4000:]).abs() < 1.96 * new.se).mean() > 0.9
