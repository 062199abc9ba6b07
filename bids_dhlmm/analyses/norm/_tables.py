"""Write a norm's results as tables, for the command and for Nipype."""

from collections.abc import Iterator

import pandas as pd

from bids_dhlmm.individuals import NormScores
from bids_dhlmm.report._tables import Name, Output, table

DESC = "norm"
#: A case's edges are listed if they are significant, or among so many of its largest.
TOP_EDGES = 10
#: These columns follow all that release 0.4.0 wrote.
ADDED_LATER = ("p_pattern", "strength", "p_strength")
_SHARED = {
    "scan": "The case's scan; for a change, the later one.",
    "participant_id": "The subject.",
    "of": "scan, or change for the difference between two.",
    "visits": "The occasion whose norm was used, or the two of a change.",
    "frames": "The frames that were compared: the first so many of the case and of each control. "
    "It is −1 for matrices, which are compared whole.",
    "p": "Against the largest of each control's own, so it is corrected over this scan's rows.",
    "significant": "Whether p is at most alpha.",
    "value": "Fisher's z of the correlation, or its change; for a pair of networks, the mean.",
    "expected": "What the controls show at these covariates.",
    "z": "How far the value lies from that, as a standard normal deviate.",
}
_OWN = {
    "cases": {
        "score": "The mean of its regions' z.",
        "z": "That score, in SDs of the controls' (Crawford's t).",
        "p": "The smaller of p_pattern / 0.8 and p_strength / 0.2; for a change, p_pattern. It is "
        "n/a if the case could not be judged.",
        "atypical": "Whether p is at most alpha.",
        "n_regions": "Significant regions.",
        "n_networks": "Significant pairs of networks.",
        "n_edges": "Significant edges.",
        "n_missing": "Regions that the scan lacks.",
        "n_controls": "The controls whom it was compared with.",
        "warning": "How the case is unlike the controls in other ways.",
        "p_pattern": "The chance that a control would score as high.",
        "strength": "The mean of all its correlations, as a standard normal deviate.",
        "p_strength": "The chance that a control's would be as far out, either way.",
    },
    "caseregions": {
        "region": "The region.",
        "z": "How unlike the controls' its connections are, as a standard normal deviate.",
        "missing": "Whether the scan lacks it.",
        "strength": "The mean of its correlations, as a standard normal deviate. It is not tested.",
    },
    "controls": {"scan": "The control's scan.", "score": "Its score under the others' norm."},
}
_ABOUT = {
    "cases": "Whether each case is atypical among the controls.",
    "caseregions": "Each case's regions.",
    "casenetworks": "Each case's pairs of networks.",
    "caseedges": f"Each case's significant edges, and any others among its {TOP_EDGES} largest.",
    "controls": "Where the controls themselves fall, at each length of scan.",
}


def tables_of(scores: NormScores, controls: pd.DataFrame | None) -> dict[str, pd.DataFrame]:
    """Return the tables by what their files are called. Changes follow the scans."""
    parts: dict[str, list[pd.DataFrame]] = {}
    for of, scored in (("scan", scores), ("change", scores.changes)):
        if scored is None:
            continue
        edges = pd.concat(
            [
                _leading(scored._edges(k)).assign(scan=name)
                for k, name in enumerate(scored.people.index)
            ]
        )
        by_kind = {
            "cases": scored.people.reset_index(),
            "caseregions": scored.regions,
            "casenetworks": scored.networks,
            "caseedges": edges[["scan", *edges.columns[:-1]]],
        }
        for kind, rows in by_kind.items():
            later = [column for column in ADDED_LATER if column in rows]
            rows = rows.assign(of=of)[[*rows.columns.drop(later), "of", *later]]
            parts.setdefault(kind, []).append(rows)
    tables = {kind: pd.concat(pieces, ignore_index=True) for kind, pieces in parts.items()}
    return tables | ({} if controls is None else {"controls": controls})


def outputs_of(tables: dict[str, pd.DataFrame]) -> Iterator[Output]:
    for kind, rows in tables.items():
        if len(rows):
            sidecar = {"Description": f"{_ABOUT[kind]} For research, not diagnosis."}
            meanings = _SHARED | _OWN.get(kind, {})
            yield table(Name(kind, DESC), rows, sidecar | {"Directed": False}, meanings)


def _leading(edges: pd.DataFrame) -> pd.DataFrame:
    edges = edges.loc[edges["z"].abs().dropna().sort_values(ascending=False, kind="stable").index]
    edges.attrs = {}
    return edges[: max(TOP_EDGES, int(edges["significant"].sum()))]
