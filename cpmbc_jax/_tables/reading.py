"""Opening a table, whatever its format. The format is told from the content."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import sys
import zipfile
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any, AnyStr, BinaryIO

from . import anndata, arff, arrays, fcs, frames, limits, r_data, workbooks
from .bundled import BUNDLED, bundled_path
from .delimited import decode, split_rows
from .layout import table_of
from .table import Hints as Hints
from .table import Table, check_size, one_of, reading

Reader = Callable[[Any, Hints], Table]

_HEAD, _PIECE, _DEEPEST = 512, 1 << 20, 3
# How each format begins, its reader, and whether it is as compact as the numbers that it holds.
_FORMATS: list[tuple[bytes, Reader, bool]] = [
    (rb"\x93NUMPY", arrays.read_npy, True),
    (rb"\x89HDF\r\n", anndata.read_h5ad, True),
    (rb"FCS\d\.\d    ", fcs.read_fcs, True),
    (rb"PAR1[\0-\x1f]", frames.read_parquet, True),
    (rb"ARROW1\0\0", frames.read_feather, True),
    (rb"\$FL[23]@", frames.read_spss, False),
    (rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\0", frames.read_stata, False),
    (rb"RD[XA][23]\n|X\n\0\0\0|A\n[23]\n\d{6}\n\d{6}\n", r_data.read_r, False),
    (rb"\xd0\xcf\x11\xe0", workbooks.read_xls, False),
]
_PACKINGS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d(1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
# How the formats that are not read begin, and what to do with each.
_UNREAD = {
    rb".{257}ustar": "a tar archive; unpack it, and give the file that holds the table",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "compressed with zstd, 7z or rar; unpack it first",
    rb"\x80[\x02-\x05]": "a pickle, which could run code if opened; save it as parquet or CSV",
    rb"MATLAB \d\.\d MAT": "a MATLAB file; save the matrix as CSV, with writematrix",
    rb"SQLite format 3\0": "an SQLite database; export the table as CSV",
    rb"HEADER RECORD\*{7}|\0{12}\xc2\xea\x81\x60": "a SAS file; export it as CSV or for Stata",
    rb"%PDF-": "a PDF; copy its table into a spreadsheet, and save that",
}
_MARKUP = {
    r'\s*(\[\s*)?\{\s*"': "JSON; convert it with pandas.read_json(FILE).to_csv(NEW)",
    r"(?i)\s*<(!doctype|html|table|\?xml)": "HTML or XML, whatever its name says; save it as xlsx",
}
_ASIDE = re.compile(
    r"__MACOSX/.*|(.*/)?(\..*|(readme|licen[cs]e|index)(\.(txt|md))?|.*\.names)", re.I
)


def locate(source: str) -> Path | None:
    """The file that `source` names, or None for standard input. Files come before bundled data."""
    if source == "-":
        return None
    path = Path(source)
    if source in BUNDLED and not path.is_file():
        return bundled_path(source)
    if not path.exists() or path.is_dir():
        raise ValueError(
            f"no file {source!r}; give a path, - for standard input, or one of {', '.join(BUNDLED)}"
        )
    return path


def read_table(source: str, hints: Hints = Hints()) -> Table:  # noqa: B008
    path = locate(source)
    with contextlib.nullcontext(sys.stdin.buffer) if path is None else path.open("rb") as stream:
        if path is not None and path.is_file():
            return _read(stream, hints, 0)
        data = stream.read(limits.MAX_TEXT_BYTES + 1)
    check_size(len(data), binary=False)
    return _read(io.BytesIO(data), hints, 0)


def _read(file: BinaryIO, hints: Hints, depth: int) -> Table:
    head, size = file.read(_HEAD), file.seek(0, io.SEEK_END)
    file.seek(0)
    for start, reader, binary in _FORMATS:
        if re.match(start, head):
            check_size(size, binary)
            return reader(file, hints)
    if depth < _DEEPEST and head.startswith(b"PK\x03\x04"):
        return _read_zip(file, hints, depth)
    for start, opener in _PACKINGS.items() if depth < _DEEPEST else ():
        if re.match(start, head):
            with reading("a compressed file"), opener(file) as packed:
                unpacked = _unpacked(packed)
            return _read(unpacked, hints, depth + 1)
    _refuse(_UNREAD, head)
    check_size(size, binary=False)
    notes: list[str] = []
    content = decode(file.read(), hints.encoding, notes)
    if arff.START.match(content):
        return arff.read_arff(content, notes)
    if hints.delimiter is None:
        _refuse(_MARKUP, content)
    rows, delimiter, empty = split_rows(content, hints.delimiter, hints.decimal)
    return table_of(rows, hints, delimiter, notes, empty)


def _refuse(kinds: dict[AnyStr, str], content: AnyStr) -> None:
    for start, what in kinds.items():
        if re.match(start, content, re.S):
            raise ValueError(f"this is {what}")


def _unpacked(packed: Any) -> BinaryIO:
    """It is measured before it is kept, so that a file that is too large takes no memory."""
    size = 0
    while piece := packed.read(_PIECE):
        check_size(size := size + len(piece), binary=False)
    packed.seek(0)
    return io.BytesIO(packed.read())


def _read_zip(file: BinaryIO, hints: Hints, depth: int) -> Table:
    with reading("xlsx or zip"):
        archive = zipfile.ZipFile(file)
    sizes = {part.filename: part.file_size for part in archive.infolist() if not part.is_dir()}
    if "[Content_Types].xml" in sizes:
        check_size(sum(sizes.values()), binary=False)
        return workbooks.read_xlsx(file, hints)
    if "mimetype" in sizes:
        raise ValueError("this is an OpenDocument file; save it as xlsx or CSV")
    if sizes and all(PurePosixPath(name).suffix == ".npy" for name in sizes):
        check_size(sum(sizes.values()), binary=True)
        return arrays.read_npz(file, hints)
    likely = [name for name in sizes if not _ASIDE.fullmatch(name)]
    # With one member, the name that the user gave is for what is inside that.
    wanted = hints.sheet if hints.sheet in sizes or len(likely) != 1 else None
    member = one_of("member", [*sizes], likely, wanted)
    check_size(sizes[member], binary=False)
    with reading("zip"):
        unpacked = io.BytesIO(archive.read(member))
    table = _read(unpacked, hints._replace(sheet=None) if wanted else hints, depth + 1)
    table.notes += [f"read the member {member!r}"] * (len(sizes) > 1)
    return table
