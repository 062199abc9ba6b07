"""Sidecars and files of settings, in JSON or YAML."""

import json
import re
from pathlib import Path
from typing import Any

import yaml

from bids_dhlmm.errors import BadData
from bids_dhlmm.io.text.decoding import read_text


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
