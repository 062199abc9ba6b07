"""Draw a report's figures: on every CPU, and only those that have not been drawn before."""

import gc
import hashlib
import io
import pickle
from collections.abc import Callable
from dataclasses import MISSING, fields, replace
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bids_dhlmm._model_result import CohortFit, ModelResult
from bids_dhlmm._progress import tracked
from bids_dhlmm.io.write._fingerprint import code_version, digest
from bids_dhlmm.report._pictures import Picture
from bids_dhlmm.steps._cache import Cache
from bids_dhlmm.steps._helpers import Helpers

#: What each function of ``figures`` is shown of a result, beside its model and regions. It gets
#: nothing else, so all that it depends on is in its key. The slowest come first.
_SHOWN = {
    "glass_brain": (),
    "variability": ("frame_seconds",),
    "occasions": ("occasions",),
    "matrices": ("fits",),
    "contrast": (),
    "subjects": ("sample", "common", "fits"),
    "quality": (),
    "diagnostics": ("inclusion",),
    "visits": ("scans", "kinds"),
}


class Order(NamedTuple):
    """A function of ``figures``, and its arguments."""

    draw: str
    arguments: tuple[Any, ...]

    @classmethod
    def of(cls, draw: str, result: ModelResult, *arguments: Any) -> "Order":
        def light(value: Any) -> Any:
            if isinstance(value, list):
                return list(map(light, value))
            if not isinstance(value, CohortFit):
                return value
            varies = value.variability if draw in ("matrices", "variability") else None
            return replace(value, estimator=None, sources=[], variability=varies)  # type: ignore[arg-type]

        shown: Any = {f.name: None for f in fields(result) if f.default is MISSING}
        shown |= {
            name: light(getattr(result, name)) for name in ("model", "regions", *_SHOWN[draw])
        }
        return cls(draw, (ModelResult(**shown), *map(light, arguments)))

    def key(self) -> str:
        pickler = _Content(stream := io.BytesIO())
        pickler.fast = True  # Equal values then give equal bytes, shared or not.
        pickler.dump(self)
        return hashlib.sha256(stream.getbuffer()).hexdigest()


class _Content(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        """pandas's own arrays would be pickled with whatever they have cached so far."""
        if not isinstance(obj, pd.api.extensions.ExtensionArray):
            return NotImplemented
        return tuple, ([obj.dtype.name, getattr(obj, "categories", None), obj.tolist()],)


class Studio:
    def __init__(self, kept: Cache, helpers: Helpers) -> None:
        self._cache, self._helpers = kept, helpers

    def begin(self, orders: dict[str, Order]) -> Callable[[], dict[str, Picture]]:
        """Set the helpers to work. Call the result for the figures that have something to show."""
        libraries = map(metadata.version, ("matplotlib", "nilearn", "pycirclize"))
        code = [code_version("report._figures", "report._studio", "plotting.__init__"), *libraries]
        files = {name: f"figure_{digest(code, order.key())}" for name, order in orders.items()}
        stored = {name: self._cache.find(file) for name, file in files.items()}
        found = {name: _unpacked(own) for name, own in stored.items() if own}
        due = [n for draw in _SHOWN for n in orders if orders[n].draw == draw and n not in found]
        drawn = self._helpers.stream(_draw, [orders[name] for name in due], brief=False)

        def finish() -> dict[str, Picture]:
            pictures = tracked(drawn, "report", len(due), "figure")
            for picture, name in zip(pictures, due, strict=True):
                if picture is not None:
                    self._cache.put(files[name], _packed(picture))
                    found[name] = picture
            return {name: found[name] for name in orders if name in found}

        return finish


def warm_up() -> None:
    """Load what the slowest figures need, which a helper can do while it would be idle."""
    from matplotlib.figure import Figure

    from bids_dhlmm import plotting

    figure = Figure((1, 1))
    plotting.plot_chord(np.ones((2, 2)), ax=figure.add_subplot())
    plotting.plot_regions([0], [[0, 0, 0]], ax=figure.add_subplot())
    import matplotlib.backends.backend_pdf  # noqa: F401


def _draw(order: Order) -> Picture | None:
    import matplotlib

    from bids_dhlmm.report import _figures as figures

    gc.collect(1)  # The last figure's pixels are held by cycles.
    with matplotlib.rc_context(figures.STYLE):
        figure = getattr(figures, order.draw)(*order.arguments)
        return None if figure is None else Picture.of(figure)


def _packed(picture: Picture) -> dict[str, Any]:
    return {
        name: np.frombuffer(value, np.uint8) if isinstance(value, bytes) else value
        for name, value in vars(picture).items()
    }


def _unpacked(stored: dict[str, Any]) -> Picture:
    return Picture(**stored | {kind: stored[kind].tobytes() for kind in ("png", "pdf")})
