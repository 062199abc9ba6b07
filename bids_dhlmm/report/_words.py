"""What the sentences and tables of every section share."""

from typing import Any

import pandas as pd


def group_name(label: str, term: str) -> str:
    """A code such as 1 does not say what it stands for."""
    return label if any(map(str.isalpha, label)) or not term else f"{term} {label}"


def p_text(p: float, draws: int = 0) -> str:
    """The smallest p that ``draws`` can give is only a bound."""
    return f"p {'≤' if draws and p < 1.5 / (draws + 1) else '='} {p:.2g}"


def top_rows(edges: pd.DataFrame, count: int, correction: str) -> list[dict[Any, Any]]:
    """The tested edges with the smallest p, for the template's macro ``edges``."""
    top = edges[edges["p_holm"].notna()].nsmallest(count, "p")
    return top.assign(adjusted=top[f"p_{correction}"]).to_dict("records")
