"""Print the Boutiques descriptor: ``python -m bids_dhlmm.app.boutiques > boutiques.json``."""

import argparse
import json
from typing import Any

from bids_dhlmm import __version__
from bids_dhlmm._flags import Number, absolute_path
from bids_dhlmm.app._parser import build_parser

#: Folders that the app makes, which Boutiques must not expect to exist.
_CREATED = ("output_dir", "work_dir", "bids_database_dir")
#: Boutiques expects a BIDS-App's command to begin with these.
_FIRST = ("bids_dir", "output_dir", "analysis_level", "participant_label", "session_label")


def descriptor() -> dict[str, Any]:
    parser = build_parser()
    described = {
        action.dest: _describe(action)
        for action in parser._actions
        if action.dest not in ("help", "help_all", "version")
    }
    inputs = [described[name] for name in dict.fromkeys([*_FIRST, *described])]
    words = " ".join(item["value-key"] for item in inputs)
    # The output is either a new folder's name or a folder that exists.
    new_output = described["output_dir"]
    new_output["optional"] = True
    old_output = new_output | {
        "id": "existing_output_dir",
        "name": "existing_output_dir",
        "description": "an output folder to go on in, such as the participant level's",
        "type": "File",
    }
    output_choice = {
        "id": "output",
        "name": "The output folder",
        "members": [new_output["id"], old_output["id"]],
        "mutually-exclusive": True,
        "one-is-required": True,
    }
    return {
        "name": parser.prog,
        "description": parser.description,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": f"mkdir -p [OUTPUT_DIR]; {parser.prog} {words}",
        "container-image": {"type": "docker", "image": parser.prog, "entrypoint": True},
        "inputs": [*inputs, old_output],
        "groups": [output_choice],
        "output-files": [
            {"id": "results", "name": "The derivative dataset", "path-template": "[OUTPUT_DIR]"}
        ],
        "tags": {"domain": ["neuroimaging", "fmri"], "bids-app": True},
    }


def _describe(action: argparse.Action) -> dict[str, Any]:
    name = action.option_strings[0].removeprefix("--") if action.option_strings else action.dest
    key = name.replace("-", "_")
    item: dict[str, Any] = {
        "id": key,
        "name": name,
        "description": action.help,
        "type": "String",
        "optional": bool(action.option_strings),
        "value-key": f"[{key.upper()}]",
    }
    if action.option_strings:
        item["command-line-flag"] = action.option_strings[0]
    if action.nargs == 0:
        item["type"] = "Flag"
    elif action.type is absolute_path and action.dest not in _CREATED:
        item["type"] = "File"
    elif isinstance(action.type, Number) and not action.type.words:
        item |= {"type": "Number", "integer": action.type.kind is int}
    if action.nargs == "+":
        item["list"] = True
    if action.choices:
        item["value-choices"] = list(action.choices)
    return item


if __name__ == "__main__":
    print(json.dumps(descriptor(), indent=2))
