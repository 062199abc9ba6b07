"""Name the files of one scan."""

import re
from typing import NamedTuple

from bids_dhlmm.analyses._origin import Origin
from bids_dhlmm.analyses._study import Study
from bids_dhlmm.io.find._names import distinct_labels, label
from bids_dhlmm.report._participant import page_of
from bids_dhlmm.study._visits import ENTITIES


class ScanName(NamedTuple):
    scan: str
    participant: str
    #: Its occasion, in words and as in a file's name.
    occasion: str
    entities: str
    #: Its folder within the output's, and how its files' names begin.
    start: str


def scan_names(study: Study, origin: Origin) -> list[ScanName]:
    kinds, names = study.question.occasions, []
    labels = {kind: distinct_labels(map(str, study.table[kind].unique())) for kind in kinds}
    for scan, row in study.table.iterrows():
        entities = {kind: f"{ENTITIES[kind]}-{labels[kind][str(row[kind])]}" for kind in kinds}
        person = [page_of(row["participant_id"]).removesuffix(".html")]
        person += [entities["session"]] if "session" in entities else []
        stem = (
            re.sub("^task-[^_]*", entities["task"], origin.stem)
            if "task" in entities
            else origin.stem
        )
        rest = [entities[kind] for kind in ("run", "condition") if kind in entities]
        rest += [f"question-{label(origin.name)}"] if origin.name else []
        names.append(
            ScanName(
                scan=str(scan),
                participant=row["participant_id"],
                occasion=", ".join(f"{kind} {row[kind]}" for kind in kinds),
                entities="_".join(entities.values()),
                start="/".join([*person, "func", "_".join([*person, stem, *rest])]),
            )
        )
    return names
