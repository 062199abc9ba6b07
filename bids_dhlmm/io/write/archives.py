"""Cohorts, plans, blocks and fits on disk: NumPy archives, which hold no pickled code."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from bids_dhlmm.io.write.atomic import atomic_file


def save_archive(path: Path, **content: Any) -> Path:
    """Arrays are stored as they are, and everything else as JSON."""
    arrays: dict[str, Any] = {k: v for k, v in content.items() if isinstance(v, np.ndarray)}
    if rest := {k: v for k, v in content.items() if k not in arrays}:
        arrays["json"] = np.array(json.dumps(rest))
    with atomic_file(path) as stream:
        np.savez(stream, **arrays)
    return path


def load_archive(path: Path, *names: str) -> dict[str, Any]:
    """What ``save_archive`` stored; of the arrays only ``names``, if any are given."""
    with np.load(path, allow_pickle=False) as archive:
        content = {
            name: archive[name] for name in archive if name in (names or archive) and name != "json"
        }
        return content | (json.loads(archive["json"].item()) if "json" in archive else {})
