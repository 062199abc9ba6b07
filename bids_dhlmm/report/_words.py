"""Hold what the sentences and tables of every section share."""

from collections.abc import Sequence

import pandas as pd

from bids_dhlmm._words import listed


def group_name(label: str, term: str) -> str:
    """A code such as 1 does not say what it stands for."""
    return label if any(map(str.isalpha, label)) or not term else f"{term} {label}"


def p_text(p: float, draws: int = 0, side: int = 0) -> str:
    """The smallest p that ``draws`` can give is only a bound."""
    return f"p {'≤' if draws and p < 1.5 / (draws + 1) else '='} {p:.2g}{sided(side)}"


def sided(side: int) -> str:
    """Return what follows a p, or its heading, if its test has one side."""
    return ", one-sided" if side else ""


def a_few(names: Sequence[str], most: int) -> str:
    """List the first few names, and count the rest."""
    rest = [f"{len(names) - most:,} more"] if len(names) > most else []
    return listed([*names[:most], *rest])


def capitalised(text: str) -> str:
    """Return the text with a capital first letter, and the rest as it is."""
    return text[:1].upper() + text[1:]


def correction_name(correction: str) -> str:
    """Return the test behind an edge table's column ``significant``."""
    return "Holm's correction" if correction == "holm" else "the false discovery rate"


def p_differs_from_t(edges: pd.DataFrame) -> bool:
    """Say whether p is of the moderated test, and t, or F, of the edge's own."""
    return "p_plain" in edges and not edges["p"].equals(edges["p_plain"])
