"""The one tolerant reader behind every text input: encodings, delimiters and numbers."""

import codecs
import csv
import json
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import charset_normalizer
import yaml

from bids_dhlmm.errors import BadData, NoInput

MISSING = frozenset({"", "n/a", "na", "nan", "#n/a", "null", "<na>", "-nan"})
_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_COMMA_NUMBER = re.compile(r"[-+−]?[\d.]*,[\d.,]*\d([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_DOTTED_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?")
_SPACED_THOUSANDS = re.compile(r"[-+−]?\d{1,3}([ '’\u00a0\u202f]\d{3})+([.,]\d+)?")


def require_file(path: Path) -> None:
    """Say what is wrong with an input that is not there to be read."""
    if path.is_symlink() and not path.exists():
        raise NoInput(
            f"{path} is a link to a file that is absent. In a DataLad dataset, fetch it with "
            "`datalad get`; in a container, mount the link's target too."
        )
    if not path.is_file():
        raise NoInput(f"{path} is not a file. Check the path.")
    if not path.stat().st_size:
        raise BadData(f"{path} is empty. Copy or export it again.")


def read_text(path: Path) -> str:
    """Decode a file in UTF-8, UTF-16, UTF-32 or, with a warning, a legacy code page."""
    require_file(path)
    raw = path.read_bytes()
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise BadData(f"{path} is a workbook or an archive, not text. Save it as TSV or CSV.")
    try:
        text = raw.decode(_encoding(raw, path))
    except UnicodeDecodeError as error:
        raise BadData(f"{path} is damaged at byte {error.start}. Save it again as UTF-8.") from None
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text or text.startswith(("/annex/objects/", "version https://git-lfs")):
        raise BadData(
            f"{path} is binary, or a placeholder for content that was not fetched. "
            "Fetch it, or save it as text."
        )
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n"))


def _encoding(raw: bytes, path: Path) -> str:
    if marked := next((name for bom, name in _BOMS.items() if raw.startswith(bom)), None):
        return marked
    if raw[:200].count(0) > len(raw[:200]) / 5:
        return "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    try:
        raw.decode()
    except UnicodeDecodeError:
        partly = raw.decode(errors="replace")
        if sum(not letter.isascii() for letter in partly) > 2 * partly.count("\ufffd"):
            raise BadData(
                f"{path} mixes UTF-8 with another encoding. Save it again as UTF-8."
            ) from None
        # Few accented letters cannot tell code pages apart, so the commonest wins a tie.
        best = charset_normalizer.from_bytes(raw).best()
        western = charset_normalizer.from_bytes(raw, cp_isolation=["cp1252"], threshold=1).best()
        if western and (best is None or western.chaos <= best.chaos + 0.1):
            best = western
        if best is None or (best is not western and best.coherence < 0.1):
            raise BadData(
                f"{path} is not UTF-8, and its encoding cannot be told. Save it as UTF-8."
            ) from None
        warnings.warn(
            f"{path} is not UTF-8 and was read as {best.encoding}. If names look wrong, save it "
            "as UTF-8.",
            stacklevel=3,
        )
        return best.encoding
    return "utf-8"


def read_json(path: Path) -> dict[str, Any]:
    """Read a JSON object."""
    try:
        return _mapping(json.loads(read_text(path)), path)
    except json.JSONDecodeError as error:
        raise BadData(
            f"{path}, line {error.lineno}, is not valid JSON: {error.msg}. Correct it there."
        ) from None


def read_config(path: Path) -> dict[str, Any]:
    """Read a file of settings that a person typed, in JSON or YAML."""
    text = read_text(path).replace("\u00a0", " ")
    if '"' not in text:
        text = re.sub("[“”]", '"', text)
    text = re.sub(r"(?m)^\s*//.*$", "", text).replace("\t", "  ")
    try:
        # Every value stays text, or YAML would read the label 010 as the octal number 8.
        return _mapping(_plain(yaml.compose(text), path), path)
    except yaml.YAMLError as error:
        problem = " ".join(str(error).replace('in "<unicode string>",', "at").split())
        raise BadData(f"{path} is not valid JSON or YAML: {problem} Correct it there.") from None


def _plain(node: yaml.Node | None, path: Path) -> Any:
    if isinstance(node, yaml.MappingNode):
        mapping = {str(key.value).strip(): _plain(value, path) for key, value in node.value}
        if len(mapping) < len(node.value):
            raise BadData(f"{path} repeats a key near line {node.start_mark.line + 1}. Keep one.")
        return mapping
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, path) for item in node.value]
    if node is None:
        return None
    if getattr(node, "style", None) or re.fullmatch(r"0\d+", node.value):
        return node.value
    return yaml.SafeLoader("").construct_object(node)


def _mapping(content: Any, path: Path) -> dict[str, Any]:
    if not isinstance(content, dict):
        raise BadData(f'{path} must hold names and their values, as in {{"name": "value"}}.')
    return content


class Row(NamedTuple):
    line: int
    cells: list[str]


class Sheet:
    """A delimited text file. ``delimiter`` is None if runs of spaces separate the cells."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lines = read_text(path).split("\n")
        filled = [line for line in self._lines if line.strip(" \t,;")]
        if not filled:
            raise BadData(f"{path} is empty. Copy or export it again.")
        data = [line for line in filled if not line.lstrip().startswith("#")] or filled
        self._sample = data[-50:]
        self.delimiter = _delimiter(self._sample)

    def rows(self) -> Iterator[Row]:
        """Every row but the empty lines, with cells trimmed."""
        return self._split(self._lines)

    def sample(self) -> list[Row]:
        """The last rows, which no title or header disturbs."""
        return list(self._split(self._sample))

    def _split(self, lines: list[str]) -> Iterator[Row]:
        if self.delimiter is None:
            lines = [" ".join(line.split()) for line in lines]
        reader = csv.reader(
            (line + "\n" for line in lines), delimiter=self.delimiter or " ", skipinitialspace=True
        )
        try:
            for cells in reader:
                if len(cells) > 1 or (cells and cells[0].strip()):
                    yield Row(reader.line_num, [cell.strip() for cell in cells])
        except csv.Error as error:
            raise BadData(
                f"{self.path}, line {reader.line_num}: {error}. Check its quotes."
            ) from None


def _delimiter(lines: list[str]) -> str | None:
    unquoted = [re.sub(r'"[^"]*"', "q", line) for line in lines]
    for delimiter in "\t;,|":
        if sum(delimiter in line for line in unquoted) > len(lines) / 2:
            spaced_numbers = re.fullmatch(r"\s*(\S*\d,\d\S*\s+)+\S*\d\s*", unquoted[-1])
            lone_commas = all(word.count(",") <= 1 for word in unquoted[-1].split())
            return None if delimiter == "," and spaced_numbers and lone_commas else delimiter
    return None


def uses_decimal_comma(cells: Iterable[str], delimiter: str | None, where: str) -> bool:
    """Decide, for a whole set of cells, whether a comma marks decimals or thousands."""
    cells = list(cells)
    commas = [cell for cell in cells if _COMMA_NUMBER.fullmatch(cell.replace("\u00a0", ""))]
    if not commas:
        return False
    if not all(_THOUSANDS.fullmatch(cell) for cell in commas):
        return True
    if any("." in cell and parse_number(cell, False) is not None for cell in cells):
        return False
    if delimiter == ";":
        return True
    raise BadData(
        f"{where}: the comma in {commas[0]!r} could mark decimals or thousands. "
        "Write numbers with a decimal point and no thousands mark."
    )


def parse_number(cell: str, decimal_comma: bool) -> float | None:
    """The cell's value; NaN if it is marked missing; None if it is not a number."""
    if cell.lower() in MISSING:
        return float("nan")
    if _SPACED_THOUSANDS.fullmatch(cell):
        cell = re.sub(r"[ '’\u00a0\u202f]", "", cell)
    if decimal_comma:
        cell = (cell.replace(".", "") if _DOTTED_THOUSANDS.fullmatch(cell) else cell).replace(
            ",", "."
        )
    elif _THOUSANDS.fullmatch(cell):
        cell = cell.replace(",", "")
    try:
        return None if "_" in cell else float(cell.replace("−", "-"))
    except ValueError:
        return None
