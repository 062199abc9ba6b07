"""Choose the colours of networks."""

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from bids_dhlmm.plotting._style import COLOURS

GREY = "#999999"
#: The colours of Yeo et al. (2011), by each spelling of their networks' names that atlases use.
YEO = {
    "vis visual": "#781286",
    "sommot somatomotor sensorimotor smn": "#4682b4",
    "dorsattn dorsalattention dan": "#00760e",
    "salventattn ventralattention salienceventralattention van": "#c43afa",
    "limbic": "#dcf8a4",
    "cont control frontoparietal fpn": "#e69422",
    "default defaultmode dmn": "#cd3e4e",
    "viscent visuala": "#781286",
    "visperi visualb": "#ff0000",
    "sommota somatomotora": "#4682b4",
    "sommotb somatomotorb": "#2acca4",
    "dorsattna dorsalattentiona": "#4a9b3c",
    "dorsattnb dorsalattentionb": "#00760e",
    "salventattna": "#c43afa",
    "salventattnb": "#ff98d5",
    "limbica": "#dcf8a4",
    "limbicb": "#7a8732",
    "conta controla": "#e69422",
    "contb controlb": "#87324a",
    "contc controlc": "#778cb0",
    "temppar temporalparietal": "#0c30ff",
    "defaulta": "#ffff00",
    "defaultb": "#cd3e4e",
    "defaultc": "#000082",
}
_BY_SPELLING = {name: colour for names, colour in YEO.items() for name in names.split()}
_BESIDE_YEO = (GREY, "#555555", "#cccccc")


def network_colours(
    networks: Sequence[Hashable], chosen: Mapping[Any, Any] | None = None
) -> dict[Hashable, Any]:
    """Return each network's colour: the ``chosen`` one, Yeo's for Yeo's, or else a safe one.

    More networks than there are safe colours get greys, and are told apart by their names.
    """
    names = list(dict.fromkeys(networks))
    if unknown := [name for name in chosen or () if name not in names]:
        raise ValueError(f"colours names {unknown[:5]}, but the networks are {names[:20]}.")
    yeo = {name: _BY_SPELLING[key] for name in names if (key := _letters(name)) in _BY_SPELLING}
    others = [name for name in names if name not in yeo]
    palette: Sequence[str] = _BESIDE_YEO
    if len(others) > min(len(yeo), len(_BESIDE_YEO)):  # Another atlas, which shares some names.
        yeo, others = {}, names
        palette = COLOURS if len(names) <= len(COLOURS) else ("#555555", "#aaaaaa")
    colours = yeo | {name: palette[k % len(palette)] for k, name in enumerate(others)}
    return {name: (chosen or {}).get(name, colours[name]) for name in names}


def _letters(name: Hashable) -> str:
    return re.sub("[^a-z]|networks?", "", str(name).lower())
