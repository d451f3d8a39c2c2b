import gzip
import io
import zipfile

import pytest

from scalespline import ScalesplineError
from scalespline._data.sources import open_table

KML = b'<?xml version="1.0"?>\n<kml xmlns="http://www.opengis.net/kml/2.2"></kml>'


def zipped(members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


BY_CONTENT = {
    "E57.*pdal translate survey.csv": b"ASTM-E57\1\0\0\0",
    "SEG-Y.*segyio": "C 1 CLIENT".ljust(3200).encode("cp037") + bytes(400),
    "SEG-Y": b"C 1 CLIENT".ljust(3200) + bytes(25) + b"\1" + bytes(374),
    "BAG.*gdal_translate": b"\x89HDF\r\n\x1a\n" + bytes(700) + b"BAG_root\0",
    "HDF4.*gdalinfo": b"\x0e\x03\x13\x01\0\x10",
    "KML.*ogr2ogr": KML,
    "KML file": zipped({"doc.kml": KML}),
    "KML": zipped({"doc.kml": KML, "icon.png": b""}),
    "DXF.*ogr2ogr": b"999\r\nby hand\r\n  0\r\nSECTION\r\n  2\r\nHEADER\r\n",
    "R data.*write.csv": gzip.compress(b"X\n\0\0\0\3\0\4"),
    "MATLAB.*loadmat": b"MATLAB 5.0 MAT-file, Platform",
    "PDF": b"%PDF-1.7\n1 0 obj\n",
    "a picture": b"\x89PNG\r\n\x1a\n\0\0",
    "Esri ASCII.*gdal_translate": b"ncols 2\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2\n",
    "well log": b"~VERSION INFORMATION\n VERS. 2.0 :\n",
    "web page": b"<!DOCTYPE html>\n<html>",
    "JSON.*read_json": b'[{"x": 1, "y": 2}]',
    "SQLite": b"SQLite format 3\0" + bytes(100),
    "old or encrypted Excel": b"\xd0\xcf\x11\xe0\xa1\xb1",
    "compressed GeoTIFF.*Unpack": gzip.compress(b"II*\0\x08\0\0\0"),
}


@pytest.mark.parametrize("message", BY_CONTENT)
def test_a_file_is_named_by_its_content(file, message):
    with pytest.raises(ScalesplineError, match=f"survey.csv is .*{message}"):
        open_table(file(BY_CONTENT[message]))


@pytest.mark.parametrize(
    ("name", "what"), [("a.SGY", "SEG-Y"), ("a.mat", "MATLAB"), ("a.dbf", "pass the .shp")]
)
def test_a_name_counts_only_where_the_content_is_no_text(file, read, name, what):
    with pytest.raises(ScalesplineError, match=what):
        open_table(file(bytes(100), name))
    assert read(file("LASF,BM\n1,2\n", name), ["BM"]) == {"BM": [2]}
