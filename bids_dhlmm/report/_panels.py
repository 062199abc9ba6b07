"""Figures as wide as the page, or as their panels need."""

from typing import Any

from matplotlib.figure import Figure

#: The page, in inches.
WIDTH = 10.4


def panels(count: int, height: float, width: float = 5.2) -> tuple[Figure, Any]:
    figure = Figure((min(WIDTH, width * count), height), layout="constrained")
    return figure, figure.subplots(1, count, squeeze=False)[0]
