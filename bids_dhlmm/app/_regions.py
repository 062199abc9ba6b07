"""The ``bids-dhlmm-regions`` command writes a table of networks and coordinates for an atlas."""

import logging
from collections.abc import Sequence
from pathlib import Path

from bids_dhlmm._flags import absolute_path
from bids_dhlmm.app._messages import exit_code_of, reporting
from bids_dhlmm.app._parser import Parser
from bids_dhlmm.errors import CannotCreate, UsageError
from bids_dhlmm.io.find._atlases import TEMPLATES, describe_atlas, named_atlas
from bids_dhlmm.io.text import require_file
from bids_dhlmm.io.write._tables import write_table
from bids_dhlmm.signal._atlas import load_atlas
from bids_dhlmm.signal._overlap import with_networks
from bids_dhlmm.stats._groupings import UNASSIGNED

log = logging.getLogger(__name__)


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(
        prog="bids-dhlmm-regions",
        description="Write a table for --atlas-labels, with each region's centre and the network "
        "of a reference atlas that overlaps it most.",
    )
    parser.add_argument("atlas", type=absolute_path, help="a NIfTI image of labels or of maps")
    parser.add_argument("table", type=absolute_path, help="the file to write")
    parser.add_argument(
        "--names", type=absolute_path, metavar="FILE", help="the regions' numbers and names"
    )
    parser.add_argument(
        "--reference",
        default="Schaefer200",
        help="an atlas with networks, as a name or a file (default: Schaefer200)",
    )
    given = parser.parse_args(argv)
    with reporting(0):
        try:
            _write_table(given.atlas, given.names, given.reference, given.table)
        except Exception as error:
            return exit_code_of(error)
    return 0


def _write_table(image: Path, names: Path | None, reference_name: str, table: Path) -> None:
    if table.exists():
        raise CannotCreate(f"{table} exists already. Delete it, or choose another name.")
    require_file(image)
    atlas = describe_atlas(image)
    if Path(reference_name).exists():
        reference = describe_atlas(absolute_path(reference_name))
    else:
        reference = named_atlas(
            reference_name, atlas.space if atlas.space in TEMPLATES else "MNI152NLin6Asym"
        )
    if {atlas.kind, reference.kind} != {"NIfTI"}:
        raise UsageError(
            f"{image} and its reference must both be volumes. For a surface atlas, write the table "
            "from its authors' list of networks."
        )
    if atlas.space is None:
        log.info("%s is taken to be in %s.", image.name, reference.space or "the same template")
    elif reference.space not in (None, atlas.space):
        log.warning(
            "%s is in %s, and the reference in %s. Unless those are nearly alike, the networks "
            "will be wrong.",
            image.name,
            atlas.space,
            reference.space,
        )
    regions = with_networks(
        load_atlas(atlas.image, names or atlas.labels),
        load_atlas(reference.image, reference.labels),
    )
    numbered = regions["network"] + " " + regions["name"]
    regions["name"] = regions["name"].mask(regions["name"].str.isdecimal(), numbered)
    rounded = regions.round({"x": 1, "y": 1, "z": 1, "overlap": 2}).astype({"index": int})
    write_table(table, rounded)
    n_without = int((regions["network"] == UNASSIGNED).sum())
    log.info("Wrote %s: %d regions, of which %d have no network.", table, len(regions), n_without)
