"""Read the earlier study that ``--replicate`` names: its findings, and if it is a folder, its
people.
"""

import warnings
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from bids_dhlmm._words import counted
from bids_dhlmm.compare import Finding
from bids_dhlmm.compare.designs._design import Design
from bids_dhlmm.compare.replication._regions import check_same_atlas
from bids_dhlmm.compare.replication._term import same_term
from bids_dhlmm.errors import AppError, BadData, NoInput
from bids_dhlmm.io.read._people import person_key
from bids_dhlmm.io.text import read_json
from bids_dhlmm.settings import Settings
from bids_dhlmm.study._records import Record

FILES = "*_finding.npz"


def finding_files(settings: Settings) -> list[Path]:
    """Return the file that was named; or a folder's, and of those the same question's first."""
    if (path := settings.question.replicate) is None or not path.is_dir():
        return [] if path is None else [path]
    question = settings.execution.question or ""
    files = sorted([*path.glob(FILES), *path.glob(f"group/**/{FILES}")])
    own_folder = settings.output_dir / "group" / question
    files = [file for file in files if file.parent.resolve() != own_folder]
    if not files:
        raise NoInput(
            f"{path} has no finding of another question. Run the discovery's command again with "
            "--share, which repeats no test; or name one variant's folder."
        )
    return [file for file in files if file.parent == path / "group" / question] or files


@dataclass(frozen=True)
class Discovery:
    """A discovery has some findings by their files. Only a folder says whom they were found in."""

    findings: Mapping[Path, Finding]
    is_folder: bool = False

    @classmethod
    def named_in(cls, settings: Settings) -> "Discovery":
        """Read the findings, and refuse a file that is damaged or of a later release."""
        path = settings.question.replicate
        findings = {file: Finding.load(file) for file in finding_files(settings)}
        return cls(findings, path is not None and path.is_dir())

    def of_measures(self, measures: Collection[str]) -> "Discovery":
        """Return the findings that have claims on any of these."""
        findings = {
            file: finding
            for file, finding in self.findings.items()
            if any(claims.desc in measures for claims in finding.measures)
        }
        return Discovery(findings, self.is_folder)

    def fitting(
        self, stem: str, regions: list[str], design: Design, tested: Collection[str]
    ) -> "Discovery":
        """Return the findings that these regions and this design can test; refuse if none."""
        by_contrast: dict[str, list[Path]] = {}
        faults = []
        for file, finding in self.findings.items():
            try:
                check_same_atlas(finding.regions, regions, agreement=1.0)
                # With several findings, the one term that is tested cannot stand for them all.
                named = tested if len(self.findings) == 1 else ()
                hypothesis, _ = same_term(finding.axes, design, named)
            except BadData as error:
                faults.append(f"{file} cannot be tested here. {error}")
            else:
                by_contrast.setdefault(hypothesis.name, []).append(file)
        if faults and not by_contrast:
            raise BadData(faults[0])
        for fault in faults:
            warnings.warn(fault, stacklevel=2)
        chosen = [_the_one(files, stem, name) for name, files in by_contrast.items()]
        return Discovery({file: self.findings[file] for file in chosen}, self.is_folder)

    def check_nobody_is_in_both(self, used: Sequence[Record]) -> None:
        """Refuse a person whose ID, or whose very series, the discovery has too."""
        for file in self.findings if self.is_folder else ():
            people = _people_behind(file)
            checksums = _checksums_behind(file, people)
            in_both = {
                record.run.participant
                for record in used
                if person_key(record.run.participant) in people or record.checksum in checksums
            }
            if in_both:
                raise BadData(
                    f"{counted(len(in_both), 'person', 'people')} of this study, such as "
                    f"{sorted(in_both)[:5]}, took part in the discovery, by their IDs or their "
                    "series. Leave them out, as by --where. If they are other people with the same "
                    f"IDs, give --replicate the file itself, {file}."
                )


def _the_one(files: list[Path], stem: str, contrast: str) -> Path:
    """Of several findings on one contrast, return that of the same task and atlas."""
    if len(files) > 1:
        alike = [file for file in files if file.name.startswith(f"{stem}_contrast-")]
        if len(alike) != 1:
            raise BadData(
                f"Both {files[0]} and {files[1]} are findings on {contrast}. Give --replicate one "
                "of them, or the folder that it lies in."
            )
        files = alike
    return files[0]


def _people_behind(file: Path) -> set[str]:
    stem = file.name.partition("_contrast-")[0]
    tables = sorted(file.parent.glob(f"{stem}_desc-*_scans.tsv"))
    try:
        listed = pd.concat(pd.read_csv(table, sep="\t", dtype=str) for table in tables)
        return set(map(person_key, listed["participant_id"].astype(str)))
    except (ValueError, KeyError):
        raise BadData(
            f"{file.parent} has no readable {stem}_desc-*_scans.tsv, which says who was in the "
            f"discovery. To go on without that check, give --replicate the file itself, {file}."
        ) from None


def _checksums_behind(file: Path, people: set[str]) -> set[str]:
    """Return those of the people's series, if the output folder still has them."""
    root, checksums = next((p.parent for p in file.parents[:2] if p.name == "group"), None), set()
    for path in () if root is None else root.glob("sub-*/**/*.json"):
        with suppress(AppError, KeyError):
            sidecar = read_json(path)
            if person_key(sidecar["Participant"]) in people:
                checksums.add(sidecar["Checksum"])
    return checksums
