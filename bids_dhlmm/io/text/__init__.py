"""Read every text input, whatever its encoding, delimiter and way of writing numbers."""

from bids_dhlmm.io.text._decoding import present, read_text, require_file
from bids_dhlmm.io.text._mappings import read_config, read_json
from bids_dhlmm.io.text._sheets import MISSING, Row, Sheet, parse_number, uses_decimal_comma

__all__ = [
    "MISSING",
    "Row",
    "Sheet",
    "parse_number",
    "present",
    "read_config",
    "read_json",
    "read_text",
    "require_file",
    "uses_decimal_comma",
]
