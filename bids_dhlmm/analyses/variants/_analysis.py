"""Hold what a variant leaves for the joint test: each contrast's draws, its sizes and its
networks.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from bids_dhlmm.analyses._analysis import Analysis, Findings
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.analyses.contrasts import _sentences
from bids_dhlmm.analyses.contrasts._analysis import Contrasts
from bids_dhlmm.analyses.held_out._analysis import HeldOutSizes
from bids_dhlmm.analyses.replication._analysis import Replication
from bids_dhlmm.compare import Contrast
from bids_dhlmm.io.write._fingerprint import digest
from bids_dhlmm.report._answer import FAILED
from bids_dhlmm.report._tables import Name, Output, arrays
from bids_dhlmm.stats._groupings import has_direction

#: The way of a pair of networks whose edges did not move together, or of a joint test.
UNSIGNED = "in no one direction"


@dataclass(frozen=True)
class Draws(Analysis):
    """For each contrast, this keeps what the variants' page says of it and its verdict on
    each draw.
    """

    needs = ("files",)

    compared: Contrasts
    findings: Findings

    @classmethod
    def run(cls, study: Study, findings: Findings) -> Self | None:
        if not (study.question.draws_by_id and study.question.n_permutations):
            return None
        if (compared := findings.get(Contrasts)) is None or not compared.contrasts:
            return None
        return cls(study, compared, findings)

    def tables(self) -> Iterator[Output]:
        study, by_name = self.study, self.compared.by_name
        assert study.origin is not None
        content = {
            "draws": np.array([measures[0].verdict_draws for measures in by_name.values()]),
            "contrasts": [_described(self.compared, name, self.findings) for name in by_name],
            "title": study.origin.title,
            "tasks": list(study.origin.tasks),
            "directed": study.directed,
            "atlas": digest(list(study.regions.table["name"])),
        }
        about = (
            "Each contrast's verdict on the data and on each draw, for a joint test of variants."
        )
        yield arrays(Name("draws", study.desc()), content, {"Description": about})


def _described(compared: Contrasts, name: str, findings: Findings) -> dict[str, Any]:
    study, measures = compared.study, compared.by_name[name]
    first, held_out, replication = (
        measures[0],
        findings.get(HeldOutSizes),
        findings.get(Replication),
    )
    sizes = [] if held_out is None else held_out.rows.to_dict("records")
    attempts = [] if replication is None else replication.attempts
    return {
        "contrast": name,
        "question": _sentences.question(first, study.testing),
        "is_pair": compared.is_pair(first),
        "is_hopeless": bool(_sentences.is_hopeless(first)),
        "side": first.side,
        "n": first.n_subjects,
        "slot": compared.slot(name),
        "has_failed": any(remark.label == FAILED for remark in findings.remarks(name)),
        "rivals": findings.doubts().get(name, ""),
        "replicated": next((a.is_replicated for a in attempts if a.hypothesis.name == name), None),
        "sizes": [
            [study.title(row["measure"]), row["measure"], row["r"], row["r_low"], row["r_high"]]
            for row in sizes
            if row["contrast"] == name and row["measure"] in {c.measure for c in measures}
        ],
        "networks": [row for contrast in measures for row in _networks(contrast, study)],
    }


def _networks(contrast: Contrast, study: Study) -> list[list[Any]]:
    """Return each pair's measure, its name, whether it is significant, and which way it moved."""
    if (pairs := contrast.networks) is None:
        return []
    rows, directed = [], contrast.edges.attrs.get("directed")
    for pair, is_shifted in zip(pairs.itertuples(), has_direction(pairs), strict=True):
        ends = [str(pair.source), str(pair.target)]
        name = " → ".join(ends) if directed else " – ".join(sorted(ends))
        way = UNSIGNED
        if is_shifted and contrast.hypothesis and contrast.hypothesis.directions:
            positive, negative = contrast.hypothesis.directions
            way = negative if pair.effect < 0 else positive
        rows.append([study.title(contrast.measure), name, bool(pair.significant), way])
    return rows
