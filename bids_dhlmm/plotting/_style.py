"""Hold what all figures share: their style, their colours, and the forms that their input may
take.
"""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import wraps
from numbers import Integral
from typing import Any, NamedTuple, ParamSpec, TypeVar

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from bids_dhlmm._arrays import Bools, Floats

STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
    "text.parse_math": False,
}
#: Okabe and Ito's palette.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#555555")
SIGNED, UNSIGNED = (
    matplotlib.colormaps[name].with_extremes(bad="#e6e6e6") for name in ("RdBu_r", "Purples")
)
#: Those scales without their palest colours, in which a line would not be seen.
SIGNED_LINES = ListedColormap(SIGNED(np.r_[np.linspace(0, 0.32, 64), np.linspace(0.68, 1, 64)]))
UNSIGNED_LINES = ListedColormap(UNSIGNED(np.linspace(0.4, 1, 64)))
#: Statistics that have no sign, and so must not take the colour that means "higher".
EVIDENCE = "−log10 p"
WITHOUT_SIGN = ("F", EVIDENCE)

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")


def styled(function: Callable[_Parameters, _Result]) -> Callable[_Parameters, _Result]:
    """Draw in ``STYLE``, and leave the user's own settings as they were."""

    @wraps(function)
    def draw(*arguments: _Parameters.args, **options: _Parameters.kwargs) -> _Result:
        with matplotlib.rc_context(STYLE):
            return function(*arguments, **options)

    return draw


def axes_or_new(ax: Axes | None, size: tuple[float, float]) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    # Not "constrained", which can push a square plot's labels off the figure.
    return pyplot.subplots(figsize=size, layout="compressed")[1]


class Square(NamedTuple):
    """A square is a matrix indexed [target, source], with its regions' names."""

    values: Floats
    names: list[Hashable]
    directed: bool


class Spots(NamedTuple):
    """Spots say where named things, such as regions, were drawn.

    The axes keep them as ``spots``.
    """

    #: The axes in whose coordinates the places are.
    ax: Axes
    #: (views, things, 2)
    places: Floats
    names: Sequence[Hashable]
    marked: Bools


def as_square(
    data: Any, column: str, names: Sequence[Hashable] | None = None, beside: Any = None
) -> Square:
    """Read the values of a matrix, or of a ``column`` of a table with ``source`` and ``target``.

    ``beside`` is what the caller has for each region, such as its network or its place.
    """
    if not (isinstance(data, pd.DataFrame) and {"source", "target"} <= set(data.columns)):
        values = np.asarray(data, dtype=float)
        if values.ndim != 2 or len(values) != values.shape[1]:
            raise ValueError("Give a square matrix, or a table with the columns source and target.")
        if names is not None and len(names) != len(values):
            raise ValueError(f"There are {len(names)} names for a matrix of {len(values)} regions.")
        labels = data.index if isinstance(data, pd.DataFrame) else range(len(values))
        directed = not np.allclose(values, values.T, equal_nan=True)
        return Square(values, list(labels if names is None else names), directed)
    if column not in data:
        raise ValueError(f"The table has no column {column!r}; it has {list(data.columns)}.")
    index = pd.Index(_regions_of(data, beside) if names is None else names, tupleize_cols=False)
    sources, targets = (index.get_indexer(data[end]) for end in ("source", "target"))
    if min(sources.min(initial=0), targets.min(initial=0)) < 0:
        raise ValueError("The table has regions that are not among those given.")
    present, values = np.zeros((len(index),) * 2, dtype=bool), np.full((len(index),) * 2, np.nan)
    present[targets, sources] = sources != targets
    directed = bool(data.attrs.get("directed") or (present & present.T).any())
    if not directed:
        values[sources, targets] = data[column]
    values[targets, sources] = data[column]
    return Square(values, list(index), directed)


def _regions_of(table: pd.DataFrame, beside: Any) -> list[Hashable]:
    """Return the regions in their own order, however the table was sorted or filtered."""
    ends = table[["source", "target"]].to_numpy(dtype=object).ravel()
    codes, listed = pd.factorize(ends)
    present, known = set(listed), list(table.attrs.get("regions", ()))
    by_name = isinstance(beside, Mapping | pd.Series) and present <= set(beside.keys())
    if present <= set(known):
        all_known = (
            set(known) <= set(beside.keys())
            if by_name
            else beside is None or len(beside) != len(present)
        )
        return known if all_known else [name for name in known if name in present]
    whole = 2 * len(table) >= len(listed) * (len(listed) - 1)
    if whole and (np.diff(codes[::2] * len(listed) + codes[1::2]) > 0).all():
        return list(listed)
    if all(isinstance(name, Integral) for name in listed):
        return sorted(listed)
    if beside is not None and not by_name:
        warnings.warn(
            "This table does not say in what order its regions were, so a list may put them in the "
            "wrong places. Give networks as a dict, and coordinates as a DataFrame, by name.",
            stacklevel=5,
        )
    return list(listed)


def colour_limit(values: Floats) -> float:
    """Return a limit that a handful of extreme edges do not set."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.quantile(sizes, 0.995)) if sizes.size else 0.1


_SIDES = {"left": "L", "right": "R"}


def told_apart(names: Sequence[Hashable], most: int = 24) -> list[str]:
    """Return names of at most so many letters.

    Long ones lose first the words that others have too.
    """
    texts = list(map(str, names))
    words = {text: re.findall(r"[^\W_]+", text) for text in texts}
    shown = {text: text for text in texts} | _without_shared(list(words), words, most, False)
    for label in {label for label, count in Counter(shown.values()).items() if count > 1}:
        alike = [text for text in words if shown[text] == label]
        shown |= _without_shared(alike, words, most, True)
    counts = Counter(shown.values())
    return [shown[text] if counts[shown[text]] == 1 else text for text in texts]


def _without_shared(
    texts: list[str], words: dict[str, list[str]], most: int, keep_first: bool
) -> dict[str, str]:
    """Shorten long names to the words that not all have, abbreviated until they fit."""
    shared = set.intersection(*(set(words[text]) for text in texts)) if len(texts) > 1 else set()
    labels = {}
    for text in (text for text in texts if len(text) > most):
        distinct = [
            w for k, w in enumerate(words[text]) if w not in shared or (keep_first and not k)
        ]
        distinct = [_SIDES.get(word.lower(), word) for word in distinct or words[text] or [text]]
        for length in range(most, 3, -1):
            label = " ".join(w if len(w) <= length else f"{w[: length - 1]}." for w in distinct)
            if len(label) <= most:
                break
        labels[text] = short(label, most)
    return labels


def widest(texts: Sequence[str], size: float, weight: Any = "normal") -> float:
    """Return the width in points of the widest of some texts, in a font of this size."""
    font, longest = FontProperties(size=size, weight=weight), sorted(texts, key=len)[-4:]
    with warnings.catch_warnings(action="ignore"):  # A missing glyph has a width too.
        sizes = [text_to_path.get_text_width_height_descent(text, font, False) for text in longest]
    return max((width for width, _, _ in sizes), default=0.0)


def short(name: Hashable, most: int = 24) -> str:
    text = str(name)
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-most // 2 :]}"
