"""Draw a report's figures: on every CPU, and only those that have not been drawn before."""

import gc
import hashlib
import io
import pickle
from collections.abc import Callable
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._helpers import Helpers
from bids_dhlmm._progress import tracked
from bids_dhlmm.io.write._cache import Cache
from bids_dhlmm.io.write._fingerprint import code_version, digest
from bids_dhlmm.report._pictures import Picture
from bids_dhlmm.report._section import Drawing


def begin_drawing(
    drawings: dict[str, Drawing], cache: Cache, helpers: Helpers
) -> Callable[[], dict[str, Picture]]:
    """Set the helpers to work. Call the result for the figures that have something to show."""
    libraries = [metadata.version(name) for name in ("matplotlib", "nilearn", "pycirclize")]
    files = {name: f"figure_{digest(libraries, _key(each))}" for name, each in drawings.items()}
    stored = {name: cache.find(file) for name, file in files.items()}
    found = {name: _unpacked(own) for name, own in stored.items() if own}
    due = sorted((n for n in drawings if n not in found), key=lambda n: not drawings[n].slow)
    drawn = helpers.stream(draw, [drawings[name] for name in due])

    def finish() -> dict[str, Picture]:
        pictures = tracked(drawn, "report", len(due), "figure")
        for picture, name in zip(pictures, due, strict=True):
            if picture is not None:
                cache.put(files[name], _packed(picture))
                found[name] = picture
        return {name: found[name] for name in drawings if name in found}

    return finish


def _key(drawing: Drawing) -> list[str]:
    """The code that draws it, and all that it is given."""
    pickler = _Content(stream := io.BytesIO())
    pickler.fast = True  # Equal values then give equal bytes, shared or not.
    pickler.dump(drawing)
    module = drawing.draw.__module__.removeprefix("bids_dhlmm.")
    code = code_version(module, "report._drawing", "plotting.__init__")
    return [code, hashlib.sha256(stream.getbuffer()).hexdigest()]


class _Content(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        """pandas's own arrays would be pickled with whatever they have cached so far."""
        if not isinstance(obj, pd.api.extensions.ExtensionArray):
            return NotImplemented
        return tuple, ([obj.dtype.name, getattr(obj, "categories", None), obj.tolist()],)


def warm_up() -> None:
    """Load what the slowest figures need, which a helper can do while it would be idle."""
    from matplotlib.figure import Figure

    from bids_dhlmm import plotting

    figure = Figure((1, 1))
    plotting.plot_chord(np.ones((2, 2)), ax=figure.add_subplot())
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


def _packed(picture: Picture) -> dict[str, Any]:
    return {
        name: np.frombuffer(value, np.uint8) if isinstance(value, bytes) else value
        for name, value in vars(picture).items()
    }


def _unpacked(stored: dict[str, Any]) -> Picture:
    return Picture(**stored | {kind: stored[kind].tobytes() for kind in ("png", "pdf")})
