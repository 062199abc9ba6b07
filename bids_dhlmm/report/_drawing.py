"""Draw a report's figures: on every CPU, and only those that have not been drawn before."""

import gc
from collections.abc import Callable
from functools import partial

from bids_dhlmm._helpers import Helpers
from bids_dhlmm._progress import tracked
from bids_dhlmm.io.write._cache import Cache
from bids_dhlmm.report._pictures import Picture
from bids_dhlmm.report._section import Drawing


def begin_drawing(
    drawings: dict[str, Drawing], cache: Cache, helpers: Helpers
) -> Callable[[], dict[str, Picture]]:
    """Set the helpers to work. Call the result for the figures that have something to show."""
    names = sorted(drawings, key=lambda name: not drawings[name].slow)
    drawn = helpers.stream(partial(cache.call, draw), [drawings[name] for name in names])

    def finish() -> dict[str, Picture]:
        pictures = dict(zip(names, tracked(drawn, "report", len(names), "figure"), strict=True))
        return {name: picture for name in drawings if (picture := pictures[name])}

    return finish


def warm_up() -> None:
    """Load what the slowest figures need, which a helper can do while it would be idle."""
    from matplotlib.figure import Figure

    from bids_dhlmm import plotting

    figure = Figure((1, 1))
    plotting.plot_regions([0], [[0, 0, 0]], ax=figure.add_subplot())
    import matplotlib.backends.backend_pdf  # noqa: F401


def draw(drawing: Drawing, with_pdf: bool = True) -> Picture | None:
    import matplotlib

    from bids_dhlmm.plotting import STYLE

    gc.collect(1)  # The last figure's pixels are held by cycles.
    collecting = gc.isenabled()
    gc.disable()  # A figure makes many objects, and each collection would visit all of the study's.
    try:
        with matplotlib.rc_context(STYLE):
            figure = drawing.figure()
            return None if figure is None else Picture.of(figure, with_pdf)
    finally:
        if collecting:
            gc.enable()
