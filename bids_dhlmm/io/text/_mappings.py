"""Read sidecars and files of settings, in JSON or YAML."""

import json
import re
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

import yaml

from bids_dhlmm.errors import BadData, TooLarge
from bids_dhlmm.io.text._decoding import read_text
from bids_dhlmm.stats._limits import MAX_MAPPING_MB

MAX_NODES = 20_000


def read_json(path: Path) -> dict[str, Any]:
    """Read a JSON object."""
    text = read_text(path, MAX_MAPPING_MB)
    try:
        return _mapping(json.loads(text), path)
    except json.JSONDecodeError as error:
        raise BadData(
            f"{path}, line {error.lineno}, is not valid JSON: {error.msg}. Correct it there."
        ) from None
    except RecursionError:
        raise _too_deep(path) from None
    except BadData:
        raise
    except ValueError as error:
        raise BadData(f"{path} is not valid JSON: {str(error)[:60]}. Correct it.") from None


def _too_deep(path: Path) -> TooLarge:
    return TooLarge(f"{path} is nested or repeated too deeply to be read. Check the file.")


def read_config(path: Path) -> dict[str, Any]:
    """Read a file of settings that a person typed, in JSON or YAML."""
    text = read_text(path, 1).replace("\u00a0", " ")
    if '"' not in text:
        text = re.sub("[“”]", '"', text)
    text = re.sub(r"(?m)^[ \t]*//.*$", "", text).replace("\t", "  ")
    if text.count("[") + text.count("{") > MAX_NODES / 10:
        raise _too_deep(path)
    try:
        # Every value stays text, or YAML would read the label 010 as the octal number 8.
        return _mapping(_plain(yaml.compose(text), path, count()), path)
    except RecursionError:
        raise _too_deep(path) from None
    except BadData:
        raise
    except (yaml.YAMLError, ValueError, KeyError, AttributeError, IndexError) as error:
        problem = " ".join(str(error).replace('in "<unicode string>",', "at").split())
        raise BadData(f"{path} is not valid JSON or YAML: {problem} Correct it there.") from None


def _plain(node: yaml.Node | None, path: Path, seen: Iterator[int]) -> Any:
    if next(seen) > MAX_NODES:  # A few lines of aliases can stand for billions of values.
        raise _too_deep(path)
    if isinstance(node, yaml.MappingNode):
        if not all(isinstance(key, yaml.ScalarNode) for key, _ in node.value):
            raise BadData(
                f"{path} has a key that is not a word, near line {node.start_mark.line + 1}."
            )
        mapping = {str(key.value).strip(): _plain(value, path, seen) for key, value in node.value}
        if len(mapping) < len(node.value):
            raise BadData(f"{path} repeats a key near line {node.start_mark.line + 1}. Keep one.")
        return mapping
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, path, seen) for item in node.value]
    if node is None:
        return None
    if getattr(node, "style", None) or re.fullmatch(r"0\d+", node.value):
        return node.value
    return yaml.SafeLoader("").construct_object(node)


def _mapping(content: Any, path: Path) -> dict[str, Any]:
    if not isinstance(content, dict):
        raise BadData(f'{path} must hold names and their values, as in {{"name": "value"}}.')
    return content
