"""Responses such as <0.4, against the same rows with a column of sides."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import scalespline as ss

pytestmark = pytest.mark.filterwarnings("ignore::scalespline.ScalesplineWarning")


@pytest.fixture(scope="module")
def samples():
    x = np.linspace(0, 1, 80).round(3)
    z = np.exp(3 * x - 1.5 + np.random.default_rng(0).normal(0, 0.4, 80)).round(2)
    side, z = 1 * (z > 3) - (z < 0.4), z.clip(0.4, 3)
    text = np.char.add(np.choose(side + 1, ["<", "", ">= "]), z.astype(str))
    return pd.DataFrame({"text": text, "x": x, "z": z, "side": side})


@pytest.fixture(scope="module")
def expected(samples):
    return ss.fit("z ~ x", samples, family="lognormal", censored="side")


def written(form, rows, folder):
    if form == "csv":
        rows.to_csv(path := folder / "rows.csv", index=False)
    elif form == "commas":
        (path := folder / "rows.csv").write_text(rows.to_csv(sep=";").replace(".", ","))
    elif form == "xlsx":  # Numeric cells, and limits that were typed with a decimal comma.
        cells = [k.replace(".", ",") if k[0] in "<>" else float(k) for k in rows.text]
        rows.assign(text=cells).to_excel(path := folder / "rows.xlsx", index=False)
    else:
        return dd.from_pandas(rows, npartitions=3)
    return path


@pytest.mark.parametrize("form", ["csv", "commas", "xlsx", "dask"])
def test_written_limits_are_censored(form, samples, expected, tmp_path):
    data = written(form, samples[["text", "x"]], tmp_path)
    ss.fit("text ~ x", data, family="lognormal").save(tmp_path / "model")
    model = ss.load(tmp_path / "model")
    assert_allclose(model.coefficients, expected.coefficients, 1e-6)
    assert (
        f"{(samples.side < 0).sum()} lie below and {(samples.side > 0).sum()} " in model.summary()
    )
    assert_allclose(np.asarray(model.residuals(data)), expected.residuals(samples), atol=1e-5)


def test_a_falling_response_reverses_the_sides(samples, expected):
    model = ss.fit("log(1 / text) ~ x", samples)
    assert_allclose(model.coefficients.estimate, -expected.coefficients.estimate, 1e-4)


def test_written_limits_join_a_column_of_sides(samples, expected):
    rows = samples.assign(text=samples.text.str.lstrip(">= "), side=samples.side.clip(lower=0))
    model = ss.fit("text ~ x", rows, family="lognormal", censored="side")
    assert_allclose(model.coefficients, expected.coefficients, 1e-6)


@pytest.mark.parametrize(
    ("formula", "text", "options", "message"),
    [
        ("text ~ x", "n.d.", {}, r"'n\.d\.'.* gives no limit.* as in <0\.4.*censored=.*na_values"),
        ("text ~ x", "<LOD", {}, "'<LOD'.* gives no limit(?!.*na_values)"),
        ("x ~ text", "1", {}, "the limit '<0.4', and only the one response(?!.*na_values)"),
        ("floor(text) ~ x", "1", {}, "on one side.* row 1 of"),
        ("text ~ x", "<1", {"censored": "side"}, "on one side.* row 80 of"),
        ("text ~ x", "1", {"family": "tweedie"}, "holds limits .* not 'tweedie'"),
        ("text ~ x", "1", {"family": "delta_gamma"}, "cannot be combined with a delta family"),
        ("text ~ x", "1", {"support": "side"}, "cannot be combined with support="),
    ],
)
def test_refusals(samples, formula, text, options, message):
    rows = samples.copy()
    rows.loc[79, ["text", "side"]] = text, 1
    with pytest.raises(ss.ScalesplineError, match=message):
        ss.fit(formula, rows, **options)


def test_a_file_of_nothing_but_limits_is_refused(tmp_path):
    (path := tmp_path / "rows.csv").write_text("x,y,z\n" + "1,2,<0.4\n2,3,<0.5\n" * 5)
    with pytest.raises(ss.ScalesplineError, match="Every one of the 10 rows is censored"):
        ss.fit("z ~ x", path)
