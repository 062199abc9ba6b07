"""Recognise templates under the many spellings that tools and atlases give them."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path

from bids_dhlmm.errors import BadData

_KNOWN = (
    *("MNI152NLin2009cAsym", "MNI152NLin2009cSym", "MNI152NLin2009bAsym", "MNI152NLin2009aAsym"),
    *("MNI152NLin2009bSym", "MNI152NLin2009aSym", "MNI152NLin6Asym", "MNI152NLin6Sym", "MNI152Lin"),
    *("MNIPediatricAsym", "MNIInfant", "MNIColin27", "MNI305", "fsLR", "fsaverage"),
)
_SPELLINGS = {name.lower(): name for name in _KNOWN} | {"fslmni152": "MNI152NLin6Asym"}


def canonical(text: str) -> str:
    """Return ``X+2`` for ``X:cohort-2``, ``tpl-X_cohort-02`` and the like.

    A resolution is dropped.
    """
    name, *modifiers = re.split(r"[:_+]", re.sub(r"^(tpl|space)-", "", text.strip()))
    cohorts = [m.removeprefix("cohort-") for m in modifiers if not m.startswith(("res-", "den-"))]
    return "+".join([_SPELLINGS.get(name.lower(), name), *(c.lstrip("0") or c for c in cohorts)])


def space_of(entities: Mapping[str, str]) -> str | None:
    if (space := entities.get("space") or entities.get("tpl")) is None:
        return None
    return canonical(f"{space}+{entities['cohort']}" if "cohort" in entities else space)


def space_in(stem: str) -> str | None:
    """Return the template that a name which is not in BIDS's form mentions, if any."""
    matches = (name for key, name in _SPELLINGS.items() if "mni" in key and key in stem.lower())
    return next(matches, None)


def meant_by(name: str, spaces: Collection[str | None]) -> list[str]:
    """Return those of ``spaces`` that ``name`` is, or else is short for, as MNI152NLin6 is."""
    if name in spaces:
        return [name]
    # A whole name is short only for its cohorts: fsaverage is not fsaverage5.
    start = name.lower() + ("+" if name in _KNOWN or "+" in name else "")
    return sorted(
        s for s in spaces if s and (s.lower().startswith(start) or s.lower() == name.lower())
    )


def mesh_in(name: str) -> str | None:
    """Return the family of surfaces that a name mentions. At 164k, both have as many vertices."""
    name, of_hcp = re.subn(r"(?i)fs(average)?_?lr", "", name)
    of_freesurfer = re.search(r"(?i)fsaverage|fsavg", name)
    if bool(of_hcp) == bool(of_freesurfer):
        return None
    return "fsLR" if of_hcp else "fsaverage"


def check_same_mesh(atlas: Path, image: Path) -> None:
    meshes = mesh_in(atlas.name), mesh_in(image.name)
    if image.suffix == ".gii" and all(meshes) and len(set(meshes)) > 1:
        raise BadData(
            f"{atlas} is on the mesh {meshes[0]}, but {image} on {meshes[1]}. Use an atlas on the "
            "run's mesh."
        )
