"""Describe the output dataset, and see that no earlier result in it is lost."""

import errno
import logging
import os
import time
from collections.abc import Iterable
from contextlib import suppress
from fnmatch import fnmatch
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from bids_dhlmm import __version__
from bids_dhlmm.errors import NO_ROOM, AppError, CannotCreate
from bids_dhlmm.io.find._names import entities_of, label
from bids_dhlmm.io.text import read_json
from bids_dhlmm.io.write._atomic import write_bytes, write_json, write_text
from bids_dhlmm.io.write._tables import write_regions
from bids_dhlmm.settings import MEASURES, MODELS, VARIANTS

log = logging.getLogger(__name__)

FORMAT_VERSION = 1
BIDS_VERSION = "1.11.0"
#: Among a question's logs, if its inputs have changed since it was answered.
OUTDATED = "outdated.json"
#: It teaches pybids the entities of our names that BIDS lacks. Each output has a copy in its logs.
PYBIDS_CONFIG = Path(__file__).with_name("pybids.json")
#: Connectomes and regional time series are not yet in the BIDS standard.
IGNORED = (
    "group",
    "logs",
    "previous",
    VARIANTS,
    "*.html",
    "*_timeseries.tsv",
    "*_timeseries.json",
    "*_timeseries.png",
    "*_carpet.png",
    "*_relmat.tsv",
    "*_relmat.json",
)
_README = """This folder was written by bids-dhlmm.

sub-*/ has each run's clean regional time series and their correlations, and atlas-*_dseg.tsv has
the regions. Those are all that a group analysis needs, beside a table of the participants:

    bids-dhlmm THIS_FOLDER NEW_FOLDER group --participants-file participants.tsv

After a group analysis, group.html is the report, and group/ has the tables. Each table's JSON
file defines its columns. Results that newer ones replaced are in hidden folders under previous/.
"""


class Derivative:
    """A derivative is an output folder, which several processes may use at once."""

    def __init__(
        self, root: Path, source: Path, question: str | None = None, raw: Path | None = None
    ) -> None:
        self.root, self.source, self.question = root, source, question
        self._links = {"source": source} | ({"raw": raw} if raw and raw != source else {})
        #: Where this question's tables, logs and report go.
        self.tables, self.logs = (root / folder / (question or "") for folder in ("group", "logs"))
        self.page = root / f"{question or 'group'}.html"
        # Its name is hidden, so that pybids does not find superseded results.
        self._previous = root / "previous" / f".{time.strftime('%Y%m%d-%H%M%S')}-{os.getpid()}"

    def create(self) -> None:
        for other in (self.root / "logs").glob("*/"):
            if other.name != self.question and other.name.lower() == (self.question or "").lower():
                raise CannotCreate(
                    f"{self.root} has a question {other.name}, which some disks cannot tell from "
                    f"{self.question}. Spell it so, or choose another name."
                )
        path = self.root / "dataset_description.json"
        try:
            self._check_ours(path)
            write_json(
                path,
                {
                    "Name": "bids-dhlmm connectomes",
                    "BIDSVersion": BIDS_VERSION,
                    "DatasetType": "derivative",
                    "GeneratedBy": [{"Name": "bids-dhlmm", "Version": __version__}],
                    "DatasetLinks": {
                        name: os.path.relpath(path, self.root) for name, path in self._links.items()
                    },
                    "OutputFormatVersion": FORMAT_VERSION,
                },
            )
        except OSError as error:
            if error.errno in (*NO_ROOM, errno.EIO):
                raise
            raise CannotCreate(
                f"{self.root} cannot be written: {error.strerror}. Choose another output folder."
            ) from None
        write_bytes(self.root / "logs" / PYBIDS_CONFIG.name, PYBIDS_CONFIG.read_bytes())
        if not any(self.root.glob("README*")):
            write_text(self.root / "README", _README)
        write_text(self.root / "logs" / ".gitignore", ".*\n")  # The locks, and this file itself.
        self._update_bidsignore()

    def _update_bidsignore(self) -> None:
        """Keep the user's own lines. The validator takes no atlas's description without a table."""
        path = self.root / ".bidsignore"
        lines = path.read_text(errors="replace").splitlines() if path.exists() else []
        lines = [line for line in lines if not fnmatch(line, "atlas-*_description.json")]
        alone = [
            file.name
            for file in sorted(self.root.glob("atlas-*_description.json"))
            if not file.with_name(file.name.replace("description.json", "dseg.tsv")).exists()
        ]
        write_text(path, "\n".join(dict.fromkeys([*lines, *IGNORED, *alone])) + "\n")

    def _check_ours(self, path: Path) -> None:
        if not path.exists():
            return
        try:
            version = read_json(path).get("OutputFormatVersion")
        except AppError:  # Our own, if it is damaged, is made again.
            version = FORMAT_VERSION if any(self.root.glob("logs/extraction*")) else None
        if not isinstance(version, int):
            raise CannotCreate(
                f"{path} belongs to another dataset. Choose an output folder of its own."
            )
        if version > FORMAT_VERSION:
            raise CannotCreate(
                f"{self.root} is in output format {version}, newer than this version's "
                f"{FORMAT_VERSION}. Upgrade bids-dhlmm, or choose another output folder."
            )

    def atlas_table(self, name: str) -> Path:
        return self.root / f"atlas-{label(name)}_dseg.tsv"

    def describe_atlas(
        self, name: str, image: Path | None, regions: pd.DataFrame | None = None
    ) -> None:
        """Write an atlas's table, and its description: its own, if it lies in a BIDS dataset."""
        if regions is not None:
            write_regions(self.atlas_table(name), regions)
        description = {"Name": name, "License": "That of the atlas's authors; not recorded here."}
        if image is None:
            description["Description"] = "The atlas that the input time series were extracted with."
        else:
            description["Description"] = f"The regions of {image.name}."
            file_name = f"atlas-{entities_of(image).get('atlas')}_description.json"
            for path in (folder / file_name for folder in image.parents[:4]):
                with suppress(AppError):
                    description |= read_json(path)
                    break
        write_json(self.root / f"atlas-{label(name)}_description.json", description)
        self._update_bidsignore()

    def uri(self, path: Path) -> str:
        """Return a BIDS URI for an input or an output; for any other file, a relative path."""
        for name, root in self._datasets:
            if path.is_relative_to(root):
                return f"bids:{name}:{path.relative_to(root).as_posix()}"
        return Path(os.path.relpath(path, self.root)).as_posix()

    def portable(self, text: str) -> str:
        """Turn the paths of inputs and outputs in a text into BIDS URIs."""
        for name, root in self._datasets:
            text = text.replace(f"{root}/", f"bids:{name}:")
        return text

    @cached_property
    def _datasets(self) -> list[tuple[str, Path]]:
        """One dataset may lie inside the other. The inner one owns the file, and comes first."""
        return sorted(({"": self.root} | self._links).items(), key=lambda d: -len(d[1].parts))

    def set_aside(self, paths: Iterable[Path], what: str) -> None:
        """Move results of other settings or inputs into ``previous/``, and say so."""
        moved = 0
        for path in paths:
            if path.exists() or path.is_symlink():
                target = self._previous / path.relative_to(self.root)
                target.parent.mkdir(parents=True, exist_ok=True)
                with suppress(FileNotFoundError):  # Another job has just moved it.
                    _move(path, target)
                    moved += 1
        if moved:
            log.warning(
                "%s came from other settings or inputs; %d files were moved to %s.",
                what,
                moved,
                self._previous,
                extra={"housekeeping": True},
            )

    def parts_of_other_inputs(self, name: str, inputs: str) -> set[str]:
        """Return the parts of the results ``name`` that may not come from these ``inputs``."""
        parts = self._manifest(name)[1].items()
        return {part for part, entry in parts if entry["Files"] and entry.get("Inputs") != inputs}

    def _manifest(self, name: str) -> tuple[Path, dict[str, Any]]:
        path = self.logs / f"{name}_manifest.json"
        with suppress(AppError, FileNotFoundError):
            return path, _parts(read_json(path))
        return path, {}  # The files in the way then count as unregistered, and none is lost.

    def claim(
        self, name: str, fingerprint: str, paths: Iterable[Path], part: str = "", inputs: str = ""
    ) -> bool:
        """Register ``paths`` as a ``part`` of the results called ``name``, before they are written.

        That part's files of another fingerprint, and unregistered ones in the way, are set aside.
        Returns whether its earlier results are still current.
        """
        manifest, parts = self._manifest(name)
        earlier = parts.get(part, {"Files": []})
        listed = {self.root / file for file in earlier["Files"] if ".." not in Path(file).parts}
        current, paths = earlier.get("Fingerprint") == fingerprint, set(paths)
        self.set_aside(sorted(paths - listed if current else paths | listed), f"The earlier {name}")
        files = sorted(
            str(p.relative_to(self.root)) for p in paths | (listed if current else set())
        )
        entry = {"Fingerprint": fingerprint, "Files": files, "Inputs": inputs}
        write_json(manifest, {"Parts": parts | {part: entry}})
        return current


def _move(path: Path, target: Path) -> None:
    """Move a file. A relative link, as DataLad makes, still leads to its content afterwards."""
    if not path.is_symlink():
        path.replace(target)
        return
    target.unlink(missing_ok=True)
    target.symlink_to(os.path.relpath(path.resolve(), target.parent.resolve()))
    path.unlink()


def part_of(name: str) -> str:
    """Return the model or the measure that a result's file belongs to; or else ""."""
    desc = entities_of(Path(name)).get("desc", "")
    return desc if desc in (*MODELS, *MEASURES) else ""


def _parts(manifest: dict[str, Any]) -> dict[str, Any]:
    """Version 0.1.0 listed all models' files together."""
    parts = manifest.get("Parts", {})
    for file in manifest.get("Files", ()):
        parts.setdefault(part_of(file), {"Files": []})["Files"].append(file)
    return parts
