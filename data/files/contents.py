"""What a file really holds: unpacked, told by its first bytes, and as UTF-8 if it is text."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
from pathlib import Path
from typing import IO, Any

from ..errors import DataError, listed
from ..limits import require_memory
from ..notes import AssumedReading
from ..warning import warn
from .options import Reading

SUFFIXES = {
    **dict.fromkeys((".csv", ".tsv", ".txt"), "text"),
    **dict.fromkeys((".xlsx", ".xlsm", ".xls", ".ods"), "workbook"),
    **{".parquet": "Parquet", ".dta": "Stata", ".nc": "netCDF"},
    **{".sav": "SPSS", ".zsav": "SPSS", ".por": "SPSS portable"},
    **{".sas7bdat": "SAS", ".xpt": "SAS transport"},
}
_SIGNATURES = {b"PAR1": "Parquet", b"<stata_dta>": "Stata", b"\x89HDF": "netCDF"}
_SIGNATURES |= {b"PK\x03\x04": "workbook", b"\xd0\xcf\x11\xe0": "workbook"}
_SIGNATURES |= {b"$FL2": "SPSS", b"$FL3": "SPSS", b"HEADER RECORD***": "SAS transport"}
_SIGNATURES |= {bytes(12) + b"\xc2\xea\x81\x60": "SAS"}
_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_PACKED = (".gz", ".bz2", ".xz", ".zip")
_MARKS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16"}
_MARKS |= {codecs.BOM_UTF16_BE: "utf-16", codecs.BOM_UTF8: "utf-8"}
_CODE_PAGES = [*(f"cp{n}" for n in (*range(1250, 1259), 874, 932, 949, 950)), "gbk"]
COPIES = 5
"""Reading text holds its bytes, its cells and its numbers: about so many times its size."""


def opened(path: Path) -> tuple[str, Path | io.BytesIO]:
    """The kind of file, and the file itself or what was packed in it."""
    if not path.exists():
        raise DataError(f"There is no file {path}.")
    if path.is_dir():
        raise DataError(f"{path} is a folder. Name a file; only hx.panel takes a Parquet folder.")
    name = path.name
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        start = file.read(16)
    source: Path | io.BytesIO = path
    packer = next((x for sign, x in _PACKERS.items() if start.startswith(sign)), None)
    if suffix == ".zip":
        with zipfile.ZipFile(path) as archive:
            name = _only_member(archive, name)
            source = _unpacked(archive.open(name), name)
    elif packer or suffix == ".bz2":
        source = _unpacked((packer or bz2.open)(path), name)
    else:
        _require_room(path.stat().st_size, name)
    start = source.getbuffer()[:16].tobytes() if isinstance(source, io.BytesIO) else start
    if not start:
        raise DataError(f"{path.name} is empty." + _supported(suffix))
    inner = Path(name).with_suffix("") if Path(name).suffix.lower() in _PACKED else Path(name)
    signed = next((kind for sign, kind in _SIGNATURES.items() if start.startswith(sign)), None)
    if not (kind := signed or SUFFIXES.get(inner.suffix.lower())):
        raise DataError(f"Cannot tell the format of {path.name}.{_supported('')}")
    return kind, source


def _supported(suffix: str) -> str:
    return "" if suffix in (*SUFFIXES, *_PACKED) else f" Save it as one of {listed(SUFFIXES, 20)}."


def _only_member(archive: zipfile.ZipFile, name: str) -> str:
    files = [x for x in archive.namelist() if not x.startswith("__MACOSX") and x[-1] != "/"]
    if len(files) != 1:
        raise DataError(f"{name} must hold one file, but has: {listed(files) or 'none'}.")
    return files[0]


def _unpacked(stream: IO[bytes], name: str) -> io.BytesIO:
    whole = io.BytesIO()
    with stream:
        while piece := stream.read(1 << 24):
            whole.write(piece)
            _require_room(whole.tell(), name)
    whole.seek(0)
    return whole


def _require_room(size: int, name: str) -> None:
    remedy = "Split it, or give hx.panel a folder of Parquet files, which it does not load."
    require_memory(COPIES * size / 8, f"Reading {name}", remedy)


def as_utf8(raw: bytes, name: str, reading: Reading) -> bytes:
    encoding = reading.encoding or next(
        (x for mark, x in _MARKS.items() if raw.startswith(mark)), None
    )
    start = raw[:2000]
    if encoding is None and start.count(0) > len(start) / 4:
        encoding = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if encoding is None and raw.isascii():
        return raw
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        if encoding is not None:
            raise DataError(f"Line {line} of {name} is not {encoding}. Check encoding=.") from error
        text = _from_code_page(raw, name, line, reading)
    return text.removeprefix("\ufeff").encode()


def _from_code_page(raw: bytes, name: str, line: int, reading: Reading) -> str:
    """A code page is not marked, so the choice is reported with a word that it gives."""
    words = list(
        dict.fromkeys(re.findall(rb"[^,;\t\r\n\"]*[\x80-\xff][^,;\t\r\n\"]*", _sample(raw)))
    )
    # Western text has an accent here and there. Other scripts are all high bytes.
    western = not any(re.search(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]", word) for word in words)
    if any(len(word) > 5 and word.decode(errors="ignore").encode() == word for word in words):
        raise DataError(
            f"{name} is UTF-8 in part, but not in line {line}, so one label could be read as two. "
            "Retype that line, or save the whole file as UTF-8."
        )
    encoding = "cp1252"
    if not western:
        from charset_normalizer import from_bytes

        best = from_bytes(b" ".join(words), cp_isolation=_CODE_PAGES).best()
        encoding = best.encoding if best else ""
    try:
        text = raw.decode(encoding)
        word = words[0].decode(encoding, "replace").strip()[:30]
    except (LookupError, UnicodeDecodeError) as error:
        raise DataError(
            f"{name} is not UTF-8 (line {line}), and its code page is unclear. Give encoding=."
        ) from error
    if len(text) < len(raw):  # with two bytes a letter, Chinese passes for Korean and back
        raise DataError(
            f"{name} is in an East Asian code page, perhaps {encoding}, which gives {word!r}. Give "
            "encoding=, such as 'gbk', 'cp932', 'cp949' or 'cp950'."
        )
    note = f"{name} is read as {encoding}, which gives {word!r}. If that is wrong, give encoding=."
    reading.notes.append(note if western else warn(AssumedReading(note, name)))
    return text


def _sample(raw: bytes) -> bytes:
    """The lines that are not plain ASCII, or a good many of them."""
    lines = (line for line in io.BytesIO(raw) if not line.isascii())
    return b"".join(line for line, _ in zip(lines, range(20_000), strict=False))
