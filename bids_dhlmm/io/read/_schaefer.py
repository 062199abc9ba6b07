"""Schaefer's parcels were renamed in September 2019, but TemplateFlow's MNI tables were not."""

import re
import warnings
import zipfile
from importlib.util import find_spec
from pathlib import Path

#: The parcels and networks for which the corrected names are known to be in the same order.
SAME_ORDER = {(100, 7), (200, 7), (400, 7), (400, 17)}


def current_names(names: list[str], path: Path) -> list[str]:
    """Return ``names``, or if they were withdrawn, those of TemplateFlow's fsaverage table."""
    if not names or not (match := re.match(r"(7|17)Networks_LH_", names[0])):
        return names
    size, networks, space = len(names), int(match[1]), "tpl-MNI152NLin2009cAsym"
    old = _listed(f"{space}/{space}_atlas-Schaefer2018_desc-{size}Parcels{networks}Networks")
    new = _listed(f"tpl-fsaverage/tpl-fsaverage_atlas-Schaefer2018_seg-{networks}n_scale-{size}")
    if names != old or names == new:
        return names
    if (size, networks) in SAME_ORDER and len(new) == size:
        return new
    warnings.warn(
        f"{path} has names that Schaefer and colleagues withdrew in September 2019, and some "
        "parcels' networks may have changed too. Give --atlas and --atlas-labels their current "
        "files before you name regions in a paper.",
        stacklevel=2,
    )
    return names


def _listed(stem: str) -> list[str]:
    """Return the names in one of the tables that come with the templateflow package."""
    spec = find_spec("templateflow")
    assert spec is not None
    assert spec.origin is not None
    try:
        with zipfile.ZipFile(Path(spec.origin).parent / "conf" / "templateflow-skel.zip") as tables:
            return re.findall(r"\d+Networks_\w+", tables.read(f"{stem}_dseg.tsv").decode())
    except (KeyError, OSError):
        return []
