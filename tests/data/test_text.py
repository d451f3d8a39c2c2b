import bz2
import gzip
import lzma

import pandas as pd
import pytest

from scalespline._data.readers import text
from scalespline._data.sources import open_table
from scalespline._errors import ScalesplineError, ScalesplineWarning

PLAIN = "x,z,site\n1.5,-1200,Málaga\n2.25,NA,b\n3,7.5,b\n"
EXPECTED = {"x": [1.5, 2.25, 3], "z": [-1200, None, 7.5], "site": ["Málaga", "b", "b"]}
SPELLINGS = {
    "plain": PLAIN,
    "mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 unmarked": PLAIN.encode("utf-16-be"),
    "windows lines": PLAIN.replace("\n", "\r\n"),
    "old mac lines": PLAIN.replace("\n", "\r"),
    "no last line feed": PLAIN.strip(),
    "tabs": PLAIN.replace(",", "\t"),
    "blanks": PLAIN.replace(",", "   ").replace("\n", " \n  "),
    "decimal commas": PLAIN.replace(",", ";").replace(".", ","),
    "blanks and decimal commas": PLAIN.replace(",", " ").replace(".", ","),
    "declared separator": "sep=;\n" + PLAIN.replace(",", ";"),
    "thousands": PLAIN.replace("-1200", '"−1,200"'),
    "spaces": PLAIN.replace(",", " , ").replace(" b", ' "b"'),
    "title": "Survey of 2024, leg 2\n\n# by ship\n" + PLAIN,
    "padded title": "Survey,,\n,,\n" + PLAIN,
    "commented header": "# " + PLAIN,
    "units": PLAIN.replace("site\n", "site\n(km),(m),\n"),
    "empty rows": PLAIN.replace("b\n", "b\n\n,,\n  \n"),
    "comments": PLAIN.replace("b\n", "b\n#9,9,c\n"),
    "other case": PLAIN.replace("x,z,site", " X ,Z,Site"),
    "gzip": gzip.compress(PLAIN.encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_ordinary_files_read_as_the_clean_one(read, file, spelling):
    assert read(file(SPELLINGS[spelling]), list(EXPECTED)) == EXPECTED


def test_a_code_page_is_never_assumed_silently(read, file):
    path = file(PLAIN.encode("cp1252"))
    with pytest.warns(ScalesplineWarning, match="Málaga.*--encoding"):
        assert read(path, list(EXPECTED)) == EXPECTED
    assert read(file("g\nŁódź\n".encode("cp1250")), "g", encoding="cp1250") == {"g": ["Łódź"]}


def test_a_row_of_totals_is_pointed_out(read, file):
    with pytest.warns(ScalesplineWarning, match="last row .* says 'Total'"):
        read(file(PLAIN + "6.75,0,Total\n"), "x")


def test_files_without_a_header(read, file):
    expected = {"x": [1, 4], "y": [2, 5], "z": [3, 6]}
    assert read(file("1 2 3\n4 5 6\n", "a.xyz"), "xyz") == expected
    assert read(file("1,2,3\n4,5,6\n"), "xyz", names=["x", "y", "z"]) == expected
    assert read(file("a,b,c\n1,2,3\n4,5,6\n"), "xyz", names="x,y,z") == expected
    assert read(file("note\n1,2\n3,4\n"), ["1"], header_row=2) == {"1": [3]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("1,2\n3,4\n", "--names"),
        ("x;y\n1,234;1\n2,345;2\n", "'1,234'.*--decimal.*--thousands"),
        ("x;y\n1.234;1,5\n2.345;2,5\n", "'1.234'.*--decimal.*--thousands"),
        ("x,y\n01/02/2024,1\n03/04/2024,2\n", r'"day_first": True.*--day-first'),
        ("x,y\n25/02/2024,1\n02/25/2024,2\n", "'02/25/2024', which is not a date with the day"),
        ("x,y\n24-01-15,1\n24-01-16,2\n", "--date-format"),
        ("x,y\n1,2\n3,4,5\n6,7\n", "has 3 fields"),
        ('x,y\n1,"a\n3,b\n', "quote is left open"),
        ("x,y\n1,2\n<0.5,4\n<0.1,4\n", r"'<0.5'.*factor\(x\)"),
        ("x,y\n(1.5),2\n(2.5),4\n", "not a number"),
        ("x,y\noops,2\n1,4\n2,5\n3,6\n", "holds 'oops'"),
        ("x,g\n1,Cádiz\n2,León\n3,".encode() + b"\xe9\n", "UTF-8 but for some bytes"),
        ("x,x\n1,2\n", "More than one"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-12], "Cannot read"),
        (bytes(range(256)), "not a text table"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(read, file, content, message):
    with pytest.raises(ScalesplineError, match=message):
        read(file(content), "x")


def test_options_settle_it(read, file):
    path = file("x;t\n1,234;01/02/2024\n")
    day = pd.Timestamp("2024-02-01")
    assert read(path, "xt", decimal=",", day_first=True) == {"x": [1.234], "t": [day]}
    assert read(path, "xt", thousands=",", date_format="%d/%m/%Y") == {"x": [1234], "t": [day]}
    path = file("g,x\nNA,1\nNone,2\n007,3\na,4\n")
    assert read(path, "g") == {"g": [None, "None", "007", "a"]}
    assert read(path, "g", keep_na_labels=True) == {"g": ["NA", "None", "007", "a"]}


@pytest.fixture
def small_blocks(monkeypatch):
    for name in ("_FIRST_BLOCK_BYTES", "_BLOCK_BYTES", "_LEAST_RANGE_BYTES"):
        monkeypatch.setattr(text, name, 2000)


@pytest.mark.usefixtures("small_blocks")
def test_what_shows_only_late(read, file):
    path = file("x,g,t\n" + "1,,01/02/2024\n" * 1000 + "oops,a,25/02/2024\n")
    columns = read(path, "gt")
    assert columns["g"][-2:] == [None, "a"]
    assert columns["t"][0] == pd.Timestamp("2024-02-01")
    with pytest.raises(ScalesplineError, match=r"'x' of .*survey.csv holds 'oops'.*factor\(x\)"):
        read(path, "x")
    assert read(path, "x", na_values="oops")["x"][-2:] == [1, None]


@pytest.mark.usefixtures("small_blocks")
def test_byte_ranges_take_each_row_once(read, file):
    path = file(
        "title\r\nx,g\r\n" + "".join(f'{i},"é, ""{i}"""\r\n{i},5" pipe\r\n' for i in range(900))
    )
    assert len(open_table(path).partitions({"x": "number"})) == 4
    columns = read(path, {"x": "number", "g": "label"})
    assert columns["x"] == [i // 2 for i in range(1800)]
    assert columns["g"][-2:] == ['é, "899"', '5" pipe']


@pytest.mark.usefixtures("small_blocks")
def test_quoted_line_breaks_are_never_taken_for_rows(read, file):
    note = '1,"' + "9,9\n" * 2000 + '"\n'
    assert read(file('x,g\n1,"a\nb"\n' + "1,a\n" * 500 + note), "x") == {"x": [1] * 502}
    late = file("x,g\n" + "1,a\n" * 500 + note)
    with pytest.raises(ScalesplineError, match="--multiline"):
        read(late, "x")
    assert read(late, "x", multiline=True) == {"x": [1] * 501}


def test_a_real_survey(read, shared):
    path = shared("baja_bathymetry.csv.xz")
    reference = pd.read_csv(path)
    pd.testing.assert_frame_equal(
        pd.DataFrame(read(path, list(reference))), reference.astype(float), rtol=1e-15, atol=0
    )


ROWS = "1 2 3\n4 5 6\n"
SURVEY_FILES = {
    "gmt": "> -Z1\n1 2 3\n>\n>leg 2\n4 5 6\n",
    "gmt with tabs": '# x\ty\tz\n> -L"leg 1"\n1\t2\t3\n> 1 2\n4\t5\t6\n',
    "gmt with commas": "> leg 1, north\n1,2,3\n> -Z5\n4,5,6\n",
    "gmt marks as wide as a row": "> 10 20\n1 2 3\n> 30 40\n4 5 6\n",
    "geosoft": "/ a line survey\n/ X Y Z\n/=== === ===\n//Flight 1\n"
    "Line 10\n1 2 3\nTie  20.1\n//Date 2020/01/31\n4 5 6\n",
    "geosoft from windows": "/x y z\r\nLINE L10\r\n1 2 3\r\n/ turned back here\r\n4 5 6\r\n",
    "another order": "% y x z\n2 1 3\n5 4 6\n",
    "mark without a blank": "%y,x,z\n2,1,3\n5,4,6\n",
    "another column": "/ x y fid z\n1 2 0 3\n4 5 0 6\n",
    "units": "y (m) x (m) z [nT]\n2 1 3\n5 4 6\n",
    "blanks over tabs": "y x z\n2\t1\t3\n5\t4\t6\n",
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SURVEY_FILES)
def test_survey_files_with_marks(read, file, name):
    assert read(file(SURVEY_FILES[name], "a.xyz"), "xyz") == {"x": [1, 4], "y": [2, 5], "z": [3, 6]}


def test_geosofts_dummy_is_missing(read, file):
    assert read(file("Line 1\n1 2 *\n4 5 6\n7 8 9\n", "a.XYZ"), "z") == {"z": [None, 6, 9]}


@pytest.mark.parametrize("top", ["north, m  east, m  depth", "% Hoch Rechts Tiefe", "# y x z q"])
def test_a_header_that_is_not_understood_is_named(read, file, top):
    with pytest.warns(ScalesplineWarning, match=f"{top}.*not understood.*--names"):
        assert read(file(f"{top}\n{ROWS}", "a.xyz"), "x") == {"x": [1, 4]}


def test_rows_that_resemble_marks_are_kept(read, file):
    for content in ("g,x\n>10cm,1\n/a/b,2\nLine 1,3\n", "g x\n>10cm 1\n/a/b 2\nLine 3\n"):
        assert read(file(content), "x") == {"x": [1, 2, 3]}
    assert read(file("%cover,x\n1,2\n"), ["%cover"]) == {"%cover": [1]}
    assert read(file('x,g\n1,"a\n> b"\n2,"c\n/ d\n"\n'), "g") == {"g": ["a\n> b", "c\n/ d"]}
    for content in ("x,y\n1,2\n>5,3\n2,2\n", "x y\n1 2\n>5 3\n2 2\n", "x\n1\n>5\n2\n"):
        with pytest.raises(ScalesplineError, match="'>5'"):
            read(file(content), "x")
