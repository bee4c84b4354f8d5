"""Telling from its first bytes what a file is, and how to export one that cannot be read."""

import codecs
import re
from collections.abc import Collection

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
SNIFFED_BYTES = 4096
NETCDF, PARQUET, OLD_WORKBOOK, WORKBOOK = "netCDF file", "Parquet file", "xls workbook", "workbook"

_CONTAINERS = {
    rb"\x89HDF\r\n|CDF[\x01\x02]": NETCDF,
    rb"PAR1[\0-\x1f]": PARQUET,
    rb"\xd0\xcf\x11\xe0": OLD_WORKBOOK,
}
_EXPORT = "Export its table as CSV."
_UNPACK = "Unpack it, and give the folder."
# Formats that cannot be read, each with a remedy. General libraries of signatures lack the scientific ones.
_FOREIGN = {
    rb"RD[XAB][23]\n": ("an R data file", 'In R, load() it and export the table: write.csv(x, "x.csv").'),
    rb"[XB]\n\0\0\0[\x02\x03]": ("an R data file", 'In R, export it: write.csv(readRDS(file), "x.csv").'),
    rb"\0{12}\xc2\xea\x81\x60": ("a SAS data set", f"{_EXPORT} In Python, pandas.read_sas opens it."),
    rb"HEADER RECORD\*{7}": ("a SAS transport file", f"{_EXPORT} In Python, pandas.read_sas opens it."),
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0": ("a Stata data set", "In Stata, use export delimited."),
    rb"\$FL[23]@": ("an SPSS data set", _EXPORT),
    rb"MATLAB \d\.\d MAT": ("a MATLAB file", "In MATLAB, export the table with writetable."),
    rb"\x93NUMPY": ("a NumPy file", "In Python, pass the array from numpy.load to tmjax.fit."),
    rb"\x80[\x02-\x05]": ("a Python pickle, which could run code if opened", _EXPORT),
    rb"ARROW1|FEA1": ("a Feather or Arrow file", "Save it as Parquet, or pass pandas.read_feather's table."),
    rb"SQLite format 3\0": ("an SQLite database", _EXPORT),
    rb"GRIB...[\x01\x02]": ("a GRIB file", "Convert it to netCDF, as with grib_to_netcdf or cdo -f nc copy."),
    rb"BUFR...[\x02-\x04]": ("a BUFR file", "Decode it, as with ecCodes, and export its table as CSV."),
    rb"CDF\x05": ("a netCDF file of the variant CDF-5", "Convert it: nccopy -k nc4 old.nc new.nc."),
    rb"\x0e\x03\x13\x01": ("an HDF4 file", "Convert it to netCDF, as with h4tonccf."),
    rb"\0\0\x27\x0a": ("a shapefile", "Export its attribute table as CSV."),
    rb"%PDF-": ("a PDF", "Ask its publisher for the table as CSV."),
    rb".{257}ustar": ("a tar archive", _UNPACK),
    rb"7z\xbc\xaf": ("a 7-Zip archive", _UNPACK),
    rb"Rar!\x1a": ("a RAR archive", _UNPACK),
    rb"\x28\xb5\x2f\xfd": ("compressed with Zstandard", "Unpack it with zstd -d."),
    rb"\x1f\x9d": ("compressed with Unix compress", "Unpack it with gzip -d."),
}
# Documents that are zip archives, keyed by a member that identifies each.
_ZIPPED = {
    "xl/workbook.bin": ("a binary workbook (.xlsb)", "Save it as xlsx or CSV."),
    "content.xml": ("an OpenDocument file, such as .ods", "Save its table as xlsx or CSV."),
    "word/document.xml": ("a Word document", "Copy its table to a spreadsheet, and save that as CSV."),
    "ppt/presentation.xml": ("a PowerPoint presentation", _EXPORT),
    "Index/Document.iwa": ("an Apple Numbers or Pages document", _EXPORT),
}


def container(start: bytes) -> str | None:
    """Return the kind of a binary file that tmjax can read, from its first bytes; None for any other."""
    return next((kind for pattern, kind in _CONTAINERS.items() if re.match(pattern, start)), None)


def unmarked_utf16(start: bytes) -> str | None:
    """Recognise UTF-16 without a byte order mark, by the zero in every other byte of digits and letters."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if 4 * max(even, odd) > len(start) and 10 * min(even, odd) < max(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def foreign(start: bytes, encoding_given: bool) -> str | None:
    """Say what an unreadable file is and what to do, in words to follow its name; None if it may be text."""
    for pattern, (kind, remedy) in _FOREIGN.items():
        if re.match(pattern, start, re.DOTALL) and (b"ustar" not in pattern or b"\0" in start[:257]):
            return f"is {kind}. {remedy}"
    controls = len(re.findall(rb"[\0-\x08\x0e-\x19\x1c-\x1f]", start.rstrip(b"\0") or start))
    wide = start.startswith(tuple(BYTE_ORDER_MARKS)) or unmarked_utf16(start) or encoding_given
    if wide or controls <= max(1, len(start) // 50):
        return None
    return f"is {_named_by_library(start) or 'a binary file of an unknown kind'}, not a text table. {_EXPORT}"


def _named_by_library(start: bytes) -> str | None:
    import puremagic

    try:
        matches = puremagic.magic_string(start)
    except (puremagic.PureError, ValueError):
        return None
    # Short signatures, and runs of zeros, match by chance.
    sure = (match for match in matches if len(match.byte_match.strip(b"\0")) >= 3 and match.name)
    return next((f"of the kind {match.name!r}" for match in sure), None)


def zipped_document(members: Collection[str]) -> str | None:
    """Say, as `foreign` does, what document a zip archive with these members is; None for a plain archive."""
    if members and all(name.endswith(".npy") for name in members):
        return "is a NumPy file. In Python, pass an array from numpy.load to tmjax.fit."
    return next((f"is {kind}. {remedy}" for name, (kind, remedy) in _ZIPPED.items() if name in members), None)
