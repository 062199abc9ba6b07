"""Write a file for each contrast that has a sign, as ``--share`` asks."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from bids_dhlmm._words import listed
from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.analyses.contrasts._analysis import Contrasts
from bids_dhlmm.analyses.contrasts._sentences import label_of
from bids_dhlmm.compare import Finding
from bids_dhlmm.compare.replication._finding import to_archive
from bids_dhlmm.report._section import Page, Section
from bids_dhlmm.report._tables import Name, Output, arrays

TEMPLATE = Path(__file__).with_name("section.html")
CAUTION = (
    "It holds weights on edges and their sizes, and no ID, path or person's value. Even so, "
    "someone who has a person's scan might tell from any summary whether it took part."
)


@dataclass(frozen=True)
class SharedFindings(Analysis):
    """This analysis holds the findings by the names of their files."""

    findings: dict[Name, Finding]

    @classmethod
    def run(cls, study: Study, findings: Findings) -> Self | None:
        if not study.question.share or (compared := findings.get(Contrasts)) is None:
            return None
        shared, unsigned = {}, []
        for name in compared.presented:
            contrast = compared.by_name[name][0]
            if contrast.direction:
                desc = study.desc() if study.directed else ""
                file = compared.name(contrast, "finding")._replace(desc=desc)
                shared[file] = study.model.finding(name, compared.comparison)
            elif not compared.pairs.get(contrast.hypothesis.term if contrast.hypothesis else ""):
                unsigned.append(label_of(contrast))
        if unsigned:
            warnings.warn(
                f"No finding is shared for {listed(unsigned)}: a joint test or a curve has no one "
                "direction to test again. --reference gives a factor its pairs of levels.",
                stacklevel=2,
            )
        elif not shared:
            warnings.warn("No finding is shared, because no term was tested.", stacklevel=2)
        return cls(study, shared) if shared else None

    def tables(self) -> Iterator[Output]:
        for name, finding in self.findings.items():
            sidecar = {
                "Description": f"A finding, for --replicate or Finding.load. {CAUTION}",
                "ContrastName": finding.contrast,
            }
            yield arrays(name, to_archive(finding), sidecar)

    def announcements(self) -> list[str]:
        stem = self.study.origin.stem if self.study.origin else ""
        return [f"The finding to share is {name.after(stem)}.npz." for name in self.findings]

    def section(self, page: Page, findings: Findings) -> Section:
        links = {
            finding.contrast: page.link(name).removesuffix("tsv") + "npz"
            for name, finding in self.findings.items()
        }
        return Section(TEMPLATE, {"links": links, "caution": CAUTION})
