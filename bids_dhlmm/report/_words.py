"""What the sentences and tables of every section share."""

from typing import Any

import pandas as pd


def group_name(label: str, term: str) -> str:
    """A code such as 1 does not say what it stands for."""
    return label if any(map(str.isalpha, label)) or not term else f"{term} {label}"


def p_text(p: float, draws: int = 0) -> str:
    """The smallest p that ``draws`` can give is only a bound."""
    return f"p {'≤' if draws and p < 1.5 / (draws + 1) else '='} {p:.2g}"


def top_edges(edges: pd.DataFrame, count: int, correction: str) -> dict[str, Any]:
    """The tested edges with the smallest p, for the template's macro ``edges``."""
    tested = edges[edges["p_holm"].notna()]
    top = tested.nsmallest(count, "p")
    if reversed_ := "directional" in edges:  # They come first.
        top = tested.sort_values(["directional", "p"], ascending=[False, True])[:count]
    return {
        "rows": top.assign(adjusted=top[f"p_{correction}"]).to_dict("records"),
        "tested": len(tested),
        "reversed": reversed_,
        "sized": "effect_size" in edges,
        "moderated": p_differs_from_t(edges),
        "resampled": "p_perm" in edges and edges["p_perm"].notna().any(),
    }


def correction_name(correction: str) -> str:
    """The test behind an edge table's column ``significant``."""
    return "Holm's correction" if correction == "holm" else "the false discovery rate"


def p_differs_from_t(edges: pd.DataFrame) -> bool:
    """Whether p is of the moderated test, and t, or F, of the edge's own."""
    return "p_plain" in edges and not edges["p"].equals(edges["p_plain"])
