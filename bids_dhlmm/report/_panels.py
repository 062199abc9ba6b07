"""Draw figures at a journal's column widths."""

from typing import Any

from matplotlib.figure import Figure

#: In inches: one column (89 mm), one and a half (120 mm), and two (183 mm).
SINGLE, WIDE, DOUBLE = 3.5, 4.72, 7.2


def panels(count: int, height: float, width: float = SINGLE) -> tuple[Figure, Any]:
    """Return a figure and its row of axes. Several panels share the width of two columns."""
    figure = Figure((width if count == 1 else DOUBLE, height), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]
