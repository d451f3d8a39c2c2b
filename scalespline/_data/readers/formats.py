"""What a file is. One that cannot be read is named, with the nearest way to get its rows in."""

import os
import re
import zipfile

from scalespline._data.readers.files import HEAD_BYTES, File, OnDisk, is_zarr
from scalespline._errors import ScalesplineError

_READABLE = {
    rb"PAR1": "Parquet",
    rb"CDF[\x01\x02\x05]|\x89HDF": "NetCDF",
    rb"DS(AA|BB|RB)": "Surfer",
    rb"II[*+]\x00|MM\x00[*+]": "GeoTIFF",
    rb"LASF.{20}\x01[\x00-\x05]": "LAS",
    rb"SQLite format 3\x00.{52}GP": "GeoPackage",
    rb"\x00\x00\x27\x0a": "shapefile",
    rb'(\xef\xbb\xbf)?[\s\x1e]*\{.*"(type"\s*:\s*"Feature(Collection)?"|features"\s*:)': "GeoJSON",
}
_XML = rb"(\xef\xbb\xbf)?\s*(?=<)"
_OGR = "Convert its points with: ogr2ogr points.gpkg FILE"
_GDAL = "Convert it with: gdal_translate FILE grid.tif"
_LAYER = "List its layers with gdalinfo, and convert one with: gdal_translate LAYER grid.tif"
_PDAL = "Convert it with: pdal translate FILE points.laz"
_CSV = "Save it as plain .xlsx or CSV"
_UNPACK = "Unpack it first"
_SONAR = "all kmall gsf s7k xtf jsf"
_RASTERS = "img jp2 ecw sid hgt bil bsq flt adf dt0 dt1 dt2 sdat"
# Each row has a description, a way in, a pattern of the first bytes, and the usual extensions.
_UNREADABLE: list[tuple[str, str, bytes | None, str]] = [
    ("an E57 laser scan", _PDAL, rb"ASTM-E57", "e57"),
    ("a PLY or PCD point cloud", _PDAL, rb"ply\r?\nformat |# \.PCD v", "ply pcd"),
    (
        "a SEG-Y seismic file",
        "Export picked horizons as x, y, z text, or read it with segyio and pass a frame",
        rb"\xc3[\x40\xf0]\xf1\x40|C[ 0]1 [^\x00]{3196}.{24}\x00[\x01-\x10]",
        "sgy segy",
    ),
    ("a BAG bathymetry grid", _GDAL, rb"\x89HDF.*BAG_root", "bag"),
    ("raw sonar data", "Export its soundings as text with MB-System's mblist", None, _SONAR),
    ("an HDF4 file", _LAYER, rb"\x0e\x03\x13\x01", "hdf hdf4 h4"),
    ("a GRIB file", _GDAL, rb"GRIB.{3}[\x01\x02]", "grb grb2 grib grib2"),
    ("an Esri ASCII grid", _GDAL, rb"(?i:\s*ncols\s+\d+\s+nrows\s+\d)", ""),
    ("a GDAL virtual raster", _GDAL, _XML + rb"<VRTDataset", ""),
    ("a raster in another format", _GDAL, rb"EHFA_HEADER|\x00{3}\x0cjP  ", _RASTERS),
    ("a KML file", _OGR, _XML + rb".*<kml[\s>]", "kmz"),
    ("a GPX file", f"{_OGR} track_points (or waypoints)", _XML + rb".*<gpx[\s>]", ""),
    ("a GML file", _OGR, _XML + rb".*opengis\.net/gml", ""),
    (
        "a DXF drawing",
        _OGR,
        rb"\s*(999\s*\n[^\n]*\n\s*)*0\s*\nSECTION\s*\n|AutoCAD Binary DXF",
        "dxf",
    ),
    ("a CAD drawing", f"Save it as DXF. {_OGR}", rb"AC10\d\d\x00", "dwg dgn"),
    ("a FlatGeobuf file", _OGR, rb"fgb\x03", "fgb"),
    ("a part of a file geodatabase", f"Use the whole .gdb folder. {_OGR}", None, "gdbtable"),
    (
        "a dBase table",
        f"If it belongs to a shapefile, pass the .shp. Otherwise: {_CSV}",
        None,
        "dbf",
    ),
    (
        "an SQLite database that is no GeoPackage",
        "Read a table with pandas.read_sql and pass the frame, or export it as CSV",
        rb"SQLite format 3\x00(?!.{52}GP)",
        "",
    ),
    (
        "a well log in the Log ASCII Standard",
        "Read it with lasio and pass the frame",
        rb"(\s*#[^\n]*\n)*\s*~V[^\n]*\n.*VERS\s*\.",
        "",
    ),
    (
        "an R data file",
        "Load it in R, and save the table with write.csv or arrow::write_parquet",
        rb"RD[XA][23]\n|X\n\x00\x00\x00[\x02\x03]",
        "rds rda rdata",
    ),
    (
        "a MATLAB file",
        "Save the table with MATLAB's writetable, or pass arrays from scipy.io.loadmat",
        rb"MATLAB \d\.\d MAT-file",
        "mat",
    ),
    ("a NumPy file", "Open it with numpy.load and pass named arrays", rb"\x93NUMPY", "npy npz"),
    (
        "an Arrow or Feather file",
        "Open it with pandas.read_feather and pass the frame",
        rb"ARROW1\x00",
        "arrow feather",
    ),
    (
        "a Stata, SPSS or SAS file",
        "Open it with pandas (read_stata, read_spss or read_sas) and pass the frame",
        rb"<stata_dta>|\$FL[23]@",
        "dta sav sas7bdat",
    ),
    ("an old or encrypted Excel workbook", _CSV, rb"\xd0\xcf\x11\xe0", "xls xlsb"),
    ("an OpenDocument spreadsheet", _CSV, rb"PK.{28}mimetype.{0,60}\.spreadsheet", "ods"),
    ("a PDF document", "Copy its table into a CSV file, or ask for the data", rb"%PDF-", "pdf"),
    ("a Word document", "Copy its table into a CSV file", None, "docx"),
    (
        "a picture",
        f"If its pixels are measurements with a world file: {_GDAL}",
        rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|RIFF.{4}WEBP|BM.{4}\x00{4}",
        "png jpg jpeg gif bmp webp",
    ),
    (
        "a web page",
        "Give the address of the data file itself",
        _XML + rb"(?i:<!doctype html|<html)",
        "",
    ),
    ("an XML document", "Open it with pandas.read_xml and pass the frame", _XML + rb"<\?xml", ""),
    (
        "JSON that holds no GeoJSON features",
        "Open it with pandas.read_json and pass the frame",
        rb'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:',
        "",
    ),
    ("a tar, 7z or RAR archive", _UNPACK, rb".{257}ustar[\x00 ]|7z\xbc\xaf|Rar!\x1a", "tar 7z rar"),
]


def form_of(file: File) -> str:
    """text, zarr, Excel or a format of `_READABLE`. Content decides, and a name only failing it."""
    if file.size is None and is_zarr(*file.locate()):
        return "zarr"
    head = file.head()
    form = _readable(head)
    # A BAG is an HDF5 file, as NetCDF is.
    if form and not (form == "NetCDF" and (b"BAG_root" in head or _extension(file) == "bag")):
        return form
    if head.startswith(b"PK\x03\x04"):
        members = zip_members(file)
        if "xl/workbook.xml" in members:
            return "Excel"
        if any(name.lower().endswith(".shp") for name in members):
            return "shapefile"
        if len(members) > 1:
            _refuse_if_known(file, head, "kmz" if "doc.kml" in members else None)
            return "text"  # whose reader asks for the archive to be unpacked
    if file.is_compressed():
        with file.reading("text"), file.open(decompress=True) as stream:
            head = stream.read(HEAD_BYTES)
        if form := _readable(head):
            raise ScalesplineError(f"{file.name} is a compressed {form} file. {_UNPACK}.")
    _refuse_if_known(file, head)
    return "text"


def zip_members(file: File) -> list[str]:
    """The files in a zip archive."""
    with (
        file.reading("a zip archive"),
        file.open() if file.can_seek() else open(OnDisk(file, ".zip").path(), "rb") as stream,
    ):
        names = zipfile.ZipFile(stream).namelist()
    return [name for name in names if not name.endswith("/") and not name.startswith("__MACOSX")]


def _readable(head: bytes) -> str | None:
    return next((form for start, form in _READABLE.items() if re.match(start, head, re.S)), None)


def _extension(file: File) -> str:
    return os.path.splitext(file.name)[1][1:].lower()


def _refuse_if_known(file: File, head: bytes, extension: str | None = None) -> None:
    known = [row for row in _UNREADABLE if row[2] and re.match(row[2], head, re.S)]
    # A text table is read under any name.
    if b"\x00" in head and not head.startswith((b"\xff\xfe", b"\xfe\xff")):
        known += [row for row in _UNREADABLE if (extension or _extension(file)) in row[3].split()]
    if known:
        what, way_in, *_ = known[0]
        way_in = way_in.replace("FILE", os.path.basename(file.name))
        raise ScalesplineError(f"{file.name} is {what}, which scalespline cannot read. {way_in}")
