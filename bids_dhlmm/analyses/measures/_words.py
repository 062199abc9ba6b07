"""Say how the series were prepared and fitted, in the words of a methods section."""

from collections.abc import Sequence

from bids_dhlmm import __version__
from bids_dhlmm._words import listed
from bids_dhlmm.measures import ConnectomeMeasure
from bids_dhlmm.settings import Serial


def serial_treatment(settings: Serial | ConnectomeMeasure, factors: Sequence[str]) -> str:
    """Say what followed z-scoring. ``factors`` are those of any downsampling, if known."""
    text = " and regressed on the mean of its regions" if settings.regress_mean_signal else ""
    if settings.serial in (None, "none"):
        return text
    text += ", and then " if text else " and "
    if settings.serial == "prewhiten":
        return f"{text}prewhitened with one AR({settings.ar_order}) filter for all its regions"
    if factors:
        return f"{text}downsampled by a factor of {listed(factors)}"
    return f"{text}downsampled until its frames were nearly independent"


def fitting_methods(
    directed: bool, to_whom: str, a: float | str, chosen: Sequence[float], seed: object
) -> list[str]:
    """Describe a fit. ``chosen`` are the proxy constants that cross-validation gave, if known."""
    model = "first-order vector autoregression" if directed else "Gaussian graphical model"
    if a == "adaptive":
        weights = "Proxy weights were adapted to each edge from a pilot fit"
    elif a == "cv":
        values = f" (a = {listed([f'{value:.3g}' for value in chosen])})" if chosen else ""
        weights = f"The proxy constant was cross-validated{values}"
    else:
        weights = f"The proxy constant was a = {a}"
    return [
        f"A mixed-effect {model} (Yue, Lila and Shojaie, 2024) was fitted {to_whom} with "
        f"bids-dhlmm {__version__}.",
        f"{weights}, and lasso penalties were chosen by five-fold cross-validation over "
        f"subjects (seed {seed}).",
    ]
