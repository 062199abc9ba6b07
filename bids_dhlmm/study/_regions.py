"""Attach names, networks and coordinates to the columns of the time series."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from bids_dhlmm.errors import AppError, BadData
from bids_dhlmm.io.find._atlases import AtlasFiles
from bids_dhlmm.io.find._other_tools import find_atlas, find_labels
from bids_dhlmm.io.find._runs import Found
from bids_dhlmm.io.read._labels import complete_regions, read_labels, told_apart
from bids_dhlmm.io.text._tables import column_key
from bids_dhlmm.settings import Selection
from bids_dhlmm.signal._atlas import load_atlas


def known_regions(dataset: Found, selection: Selection, atlas_name: str) -> pd.DataFrame | None:
    """Return what the flags, or else the dataset's own copy of its atlas, say of the regions."""
    if dataset.atlas or selection.atlas_labels:
        return region_table(dataset.atlas, selection.atlas_labels)
    with suppress(AppError):
        if atlas := find_atlas(dataset.root, atlas_name):
            return region_table(atlas, None)
    with suppress(AppError):
        return region_table(None, find_labels(dataset.root, atlas_name))
    return None


def region_table(atlas: AtlasFiles | None, labels: Path | None) -> pd.DataFrame | None:
    """Return what is known of the atlas's regions, from its image or from a table alone."""
    if atlas is not None:
        return load_atlas(atlas.image, labels or atlas.labels).regions
    return None if labels is None else read_labels(labels)


def describe_regions(
    columns: Sequence[str], known: pd.DataFrame | None, source: object
) -> pd.DataFrame:
    """Return a row per column. Columns that are only numbers take the names in ``known``."""
    table = pd.DataFrame({"name": columns})
    if known is None:
        return complete_regions(table)
    if set(columns) <= set(known["name"]):
        return known.set_index("name").loc[list(columns)].reset_index()
    for names in known.attrs.get("aliases", ()):  # XCP-D's tables name each region in several ways.
        if len(names) == len(known) and set(columns) <= set(names) and not columns[0].isdecimal():
            return known.assign(name=names).set_index("name").loc[list(columns)].reset_index()
    # Regions that share a name are numbered by label in a table, and by column in a series.
    by_label = [
        name.removesuffix(f" {index:.0f}")
        for name, index in zip(known["name"], known["index"], strict=True)
    ]
    if told_apart(by_label, range(1, len(known) + 1)) == list(columns):
        return known.assign(name=columns)
    # R and MATLAB rewrite the punctuation in names, and put a letter before a digit.
    keys, column_keys = (
        [re.sub(r"^x(?=\d)", "", column_key(n)) for n in names]
        for names in (known["name"], columns)
    )
    alike = (
        len(set(keys)) == len(keys)
        and len(set(column_keys)) == len(column_keys)
        and set(column_keys) <= set(keys)
    )
    if alike and not column_keys[0].isdecimal():
        return (
            known.iloc[pd.Index(keys).get_indexer(column_keys)]
            .assign(name=columns)
            .reset_index(drop=True)
        )
    numbered = [
        re.fullmatch(r"(|roi|region|parcel|node|label|cluster|mean|nzmean|v|var)(\d+)", key)
        for key in column_keys
    ]
    if not all(numbered) or len({match[1] for match in numbered if match}) > 1:
        warnings.warn(
            f"The regions of {source} are not those of the time series, and are not used.",
            stacklevel=2,
        )
        return complete_regions(table)
    numbers = np.array([int(match[2]) for match in numbered if match])
    if set(numbers) <= set(known["index"]) and (
        len(known) == len(numbers) or numbers.max() > len(numbers)
    ):
        return known.set_index("index").loc[numbers].reset_index()
    if (
        len(known) == len(numbers)
        and np.ptp(numbers) == len(numbers) - 1
        and numbers.min() in (0, 1)
    ):
        return (
            known.sort_values("index", kind="stable")
            .iloc[numbers - numbers.min()]
            .reset_index(drop=True)
        )
    raise BadData(
        f"{source} lists {len(known)} regions, which do not match the {len(columns)} columns of "
        "the time series. Give the labels of the atlas that they were extracted with."
    )
