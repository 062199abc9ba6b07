"""Find the atlas that a file, a BIDS atlas dataset or a name stands for."""

import glob
import os
import re
import tempfile
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from bids_dhlmm.errors import AppError, NoInput, UsageError, is_full_disk
from bids_dhlmm.io.find._names import entities_of, extension_of, plain_label, suffix_of
from bids_dhlmm.io.find._spaces import canonical, meant_by, mesh_in, space_in, space_of
from bids_dhlmm.io.read import _nifti as nifti
from bids_dhlmm.io.read._gifti import LABEL_EXTENSIONS, hemispheres, without_side
from bids_dhlmm.io.text import present, require_file
from bids_dhlmm.io.write._atomic import write_bytes

#: The templates in which TemplateFlow has the named atlases, by preference.
TEMPLATES = "MNI152NLin2009cAsym", "MNI152NLin6Asym"
IMAGE_EXTENSIONS = (
    ".nii",
    ".nii.gz",
    ".dlabel.nii",
    ".mgz",
    ".mgh",
    ".img",
    ".hdr",
    ".mnc",
    ".HEAD",
    *LABEL_EXTENSIONS,
)
#: By density: fMRIPrep's names for what TemplateFlow calls fsaverage.
_MESHES = {"3k": "fsaverage4", "10k": "fsaverage5", "41k": "fsaverage6"}
_NATIVE_SPACES = {None, "T1w", "T2w", "anat", "func", "boldref", "run", "session", "fsnative"}


class AtlasFiles(NamedTuple):
    """These are the files of an atlas in one space. ``space`` is None if nothing says which."""

    name: str
    image: Path
    labels: Path | None
    space: str | None

    @property
    def is_cifti(self) -> bool:
        return self.image.name.endswith(".dlabel.nii")

    @property
    def kind(self) -> str:
        return kind_of(self.image)


def kind_of(image: Path) -> str:
    """Return the format that a run and its atlas must share."""
    if image.name.endswith((".gii", ".annot")):
        return "GIFTI"
    return "CIFTI" if image.name.endswith((".dlabel.nii", ".dtseries.nii")) else "NIfTI"


def resolve_atlas(
    atlas: str,
    labels: Path | None,
    volume_spaces: Collection[str | None],
    surface_spaces: Collection[str | None] = (),
    chosen_space: str | None = None,
    gifti_spaces: Collection[str | None] = (),
) -> AtlasFiles:
    """Match ``atlas`` to one of the spaces that the images are in, which the result then names."""
    path = Path(atlas)
    by_kind = {"NIfTI": volume_spaces, "CIFTI": surface_spaces, "GIFTI": gifti_spaces}
    if chosen_space:
        chosen_space = _chosen(chosen_space, set().union(*by_kind.values()))
    if path.is_dir():
        offers = _in_dataset(path)
    elif present(path) or path.name.endswith(IMAGE_EXTENSIONS):
        require_file(path)
        offers = [describe_atlas(path)]
    else:
        template = next(
            (t for t in TEMPLATES if t in volume_spaces and chosen_space in (None, t)), None
        )
        _parse_name(atlas)
        if template is None:
            held = [*volume_spaces, *(f"{space} (GIFTI)" for space in gifti_spaces)]
            raise _wrong_space(atlas, TEMPLATES, held, chosen_space)
        offers = [named_atlas(atlas, template)]

    usable = []
    for offer in offers:
        spaces = {s for s in by_kind[offer.kind] if chosen_space in (None, s)}
        mesh = _MESHES.get(entities_of(offer.image).get("den", ""))
        if offer.space == "fsaverage" and mesh in spaces:
            offer = offer._replace(space=mesh)
        elif offer.space is None:
            offer = offer._replace(space=_only_space(offer, spaces, chosen_space))
        elif offer.space not in spaces and (meant := meant_by(offer.space, spaces)):
            offer = offer._replace(space=_only_space(offer, set(meant), chosen_space))
        if offer.space in spaces:
            usable.append(offer)
    if not usable:
        marks = {kind: f" ({kind})" if kind != "NIfTI" else "" for kind in by_kind}
        held = [
            space and space + marks[kind] for kind, spaces in by_kind.items() for space in spaces
        ]
        offered = [
            (offer.space or mesh_in(offer.image.name) or "no known space") + marks[offer.kind]
            for offer in offers
        ]
        raise _wrong_space(atlas, offered, held, chosen_space)
    if len({(offer.name, offer.space, suffix_of(offer.image)) for offer in usable}) > 1:
        raise UsageError(
            f"{atlas} holds several atlases that fit the data. Give one to --atlas, or choose with "
            "--space: " + ", ".join(str(offer.image) for offer in usable)
        )
    return usable[0]._replace(labels=labels or usable[0].labels)


def _chosen(text: str, spaces: set[str | None]) -> str:
    if len(meant := meant_by(canonical(text), spaces)) > 1:
        raise UsageError(f"--space {text} could be any of {meant}. Give one in full.")
    return meant[0] if meant else canonical(text)


def _only_space(atlas: AtlasFiles, spaces: set[str | None], chosen: str | None) -> str | None:
    standard = sorted(map(str, spaces if chosen else spaces - _NATIVE_SPACES))
    mesh = mesh_in(atlas.image.name) if atlas.kind == "GIFTI" else None
    if mesh and not (standard := [space for space in standard if mesh_in(space) in (mesh, None)]):
        return mesh
    if len(standard) > 1:
        raise UsageError(
            f"The name of {atlas.image} does not say which template it is in, and the images are "
            f"in {standard}. Choose with --space."
        )
    # On other surfaces, the count of vertices tells. An annotation is FreeSurfer's own.
    rival = ["fsLR"] if atlas.image.suffix == ".annot" else ["fsaverage"]
    in_doubt = atlas.kind == "NIfTI" or (atlas.kind == "GIFTI" and not mesh and standard == rival)
    if standard and not chosen and in_doubt:
        warnings.warn(
            f"The name of {atlas.image} does not say which template it is in; it is taken to be in "
            f"{standard[0]}. Confirm with --space.",
            stacklevel=3,
        )
    return standard[0] if standard else "an unnamed template"


def _wrong_space(
    atlas: str, offered: Collection[str], held: Collection[str | None], chosen: str | None
) -> UsageError:
    return UsageError(
        f"The atlas {atlas} is in {sorted(set(offered))}, but the images are in "
        f"{sorted({space or 'native space' for space in held})}"
        + (f" and --space asks for {chosen}" if chosen else "")
        + ". Use an atlas in the images' template, or add its template to fMRIPrep's "
        "--output-spaces."
    )


def describe_atlas(image: Path) -> AtlasFiles:
    """Read the name and the space from an image's file name, and find its table of labels."""
    paired = image.name.endswith(LABEL_EXTENSIONS)
    entities = entities_of(image := hemispheres(image)[0] if paired else image)
    parts = [entities[key] for key in ("atlas", "seg", "scale", "desc") if key in entities]
    stem = re.sub(r"((\.dlabel)?\.nii|\.(mgz|mgh|img|hdr|mnc|HEAD))(\.gz)?$", "", image.name)
    stem = re.sub(r"\.label\.gii|\.annot", "", without_side(stem)) if paired else stem
    name = plain_label(
        "".join(parts) or re.sub(r"(tpl|space|res|den)-[^_]+|dseg|probseg", "", stem)
    )
    space = space_of(entities) or space_in(stem)
    # In BIDS, maps have no table of their own: that of the atlas's segmentation names them.
    tables = [
        table
        for suffix in dict.fromkeys([suffix_of(image), "dseg"])
        for folder in image.absolute().parents[:3]
        for table in sorted(folder.glob(f"*_{glob.escape(suffix)}.tsv"))
        if "atlas" in entities_of(table)
        and _atlas_entities(table) == _atlas_entities(image)
        and space_of(entities_of(table)) in (None, space)
    ]
    tables = [] if paired else tables  # Those are of one hemisphere each.
    beside = [image.with_name(stem + extension) for extension in (".tsv", ".csv")]
    labels = next(filter(present, beside + tables), None)
    return AtlasFiles(
        name or "custom", image.absolute(), labels.absolute() if labels else None, space
    )


def _atlas_entities(path: Path) -> list[str | None]:
    return [entities_of(path).get(key) for key in ("atlas", "seg", "scale", "desc")]


def _in_dataset(root: Path) -> list[AtlasFiles]:
    images = [
        path
        for path in sorted(root.rglob("*seg.*"))
        if suffix_of(path) in ("dseg", "probseg")
        and extension_of(path) in IMAGE_EXTENSIONS
        and "sub" not in entities_of(path)
    ]
    if not images:
        raise NoInput(f"{root} holds no *_dseg or *_probseg image. Give --atlas an atlas's file.")
    return [describe_atlas(image) for image in images]


def _parse_name(name: str) -> tuple[str, str, str]:
    """Return TemplateFlow's ``atlas``, ``desc`` and suffix."""
    if match := re.fullmatch(r"(?i)Schaefer([1-68]00|1000)(?:x(7|17))?", name):
        return "Schaefer2018", f"{match[1]}Parcels{match[2] or 7}Networks", "dseg"
    if match := re.fullmatch(r"(?i)DiFuMo(64|128|256|512|1024)", name):
        return "DiFuMo", f"{match[1]}dimensions", "probseg"
    raise NoInput(
        f"--atlas {name} is neither a file, a folder nor a known name. The names are Schaefer "
        "with 100, 200, 300, 400, 500, 600, 800 or 1000 (add x17 for 17 networks), and DiFuMo with "
        "64, 128, 256, 512 or 1024, as in Schaefer200."
    )


def named_atlas(name: str, template: str) -> AtlasFiles:
    """Take an atlas from TemplateFlow's cache, which may be read-only, or else fetch it."""
    atlas, desc, suffix = _parse_name(name)
    home = _templateflow_home()

    def cached(pattern: str) -> Path | None:
        matches = sorted(
            home.glob(f"tpl-{template}/tpl-{template}_{pattern}"),
            key=lambda p: "res-02" not in p.name,
        )
        return next((path for path in matches if _is_whole(path)), None)

    ending = f"atlas-{atlas}_desc-{desc}_{suffix}"
    if not cached(f"res-*_{ending}.nii.gz"):
        try:
            _fetch(template, atlas, desc, suffix)
        except Exception as error:  # TemplateFlow passes on whatever its transport raises.
            if is_full_disk(error):
                raise
            reason = type(error).__name__
        else:
            reason = "it has no such file"
        if not cached(f"res-*_{ending}.nii.gz"):
            raise NoInput(
                f"The atlas {name} in {template} is not in the TemplateFlow cache {home} and could "
                f"not be fetched ({reason}). On a machine with a network, run\n"
                f"  TEMPLATEFLOW_HOME=DIR bids-dhlmm-fetch {name}\n"
                "then copy DIR here and set TEMPLATEFLOW_HOME to it."
            )
    image = cached(f"res-*_{ending}.nii.gz")
    assert image is not None
    if (labels := cached(f"{ending}.tsv")) is None:
        warnings.warn(
            f"{home} has no table of names for {name}, so its regions are only numbered. Give one "
            "with --atlas-labels.",
            stacklevel=2,
        )
    return AtlasFiles(plain_label(name), image, labels, template)


def _is_whole(path: Path) -> bool:
    """TemplateFlow leaves an empty stand-in, and after a failed download a part or an error."""
    try:
        require_file(path)
        with path.open("rb") as stream:
            start = stream.read(5)
        if start.startswith(b"\x1f"):
            nifti.check_complete(path)
    except AppError:
        return False
    return start != b"<?xml"


def _templateflow_home() -> Path:
    if "TEMPLATEFLOW_HOME" in os.environ:
        return Path(os.environ["TEMPLATEFLOW_HOME"]).absolute()
    from templateflow.conf.env import get_templateflow_home

    return Path(get_templateflow_home())


def _fetch(template: str, atlas: str, desc: str, suffix: str) -> None:
    """Download into an empty folder, as TemplateFlow lays out no other, and keep what is whole."""
    from templateflow.client import TemplateFlowClient

    home, wanted = _templateflow_home(), {"atlas": atlas, "desc": desc, "suffix": suffix}
    home.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=home, prefix="fetch-") as folder:
        client = TemplateFlowClient(folder, use_datalad=False)
        for kind in ({"extension": ".tsv"}, {"resolution": 2, "extension": ".nii.gz"}):
            file = client.get(template, **wanted, **kind)
            if _is_whole(file) and not _is_whole(target := home / file.relative_to(folder)):
                write_bytes(target, file.read_bytes())
