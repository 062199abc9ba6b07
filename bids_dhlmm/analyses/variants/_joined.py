"""Join the variants' draws into one result for each contrast."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bids_dhlmm.analyses.variants._analysis import UNSIGNED
from bids_dhlmm.compare.variants._joint import joint_test
from bids_dhlmm.io.write._archives import load_archive

NETWORK_COLUMNS = ["measure", "networks", "way", "n_variants", "n_atlases", "n_reversed", "agrees"]


class Variant(NamedTuple):
    """A variant is one combination of choices, with the files that came of it."""

    name: str
    #: By choice, such as "atlas", the option that it took.
    options: Mapping[str, str]
    #: Its files of draws; None if it could not be run.
    files: Sequence[Path] | None
    #: Its warnings that may make results mislead.
    misleading: Sequence[str] = ()


@dataclass(frozen=True)
class Joined:
    """This joins one contrast's results under every variant that tested it."""

    #: What tells it from the same contrast of another task or model, if there is any.
    title: str
    #: By row: what ``Draws`` stored of the contrast, with its ``draws``, ``atlas`` and ``source``.
    entries: dict[str, dict[str, Any]]
    alpha: float

    @property
    def first(self) -> dict[str, Any]:
        return next(iter(self.entries.values()))

    @cached_property
    def rows(self) -> pd.DataFrame:
        """Return the joint test, by variant."""
        draws, sizes = (
            {k: entry[key] for k, entry in self.entries.items()} for key in ("draws", "n")
        )
        return joint_test(draws, sizes).set_index("variant", drop=False).rename_axis(None)

    @property
    def p_some(self) -> float:
        return float(self.rows["p_joint"].min())

    @property
    def p_all(self) -> float:
        return float(self.rows["p"].max())

    @cached_property
    def options(self) -> pd.DataFrame:
        """Return each variant's option under each choice."""
        options = [entry["source"].options for entry in self.entries.values()]
        return pd.DataFrame(options, list(self.entries))

    @cached_property
    def sizes(self) -> pd.DataFrame:
        """Return each variant's held-out r under each measure, where there were people enough."""
        rows = [[name, *size] for name, entry in self.entries.items() for size in entry["sizes"]]
        columns = ["variant", "title", "measure", "r", "r_low", "r_high"]
        return pd.DataFrame(rows, columns=columns).dropna()

    @cached_property
    def strength(self) -> pd.Series:
        """Return each variant's mean r; or unless all have one, its own −log10 p."""
        if self.has_sizes:
            return self.sizes.groupby("variant")["r"].mean()[list(self.entries)]
        return -np.log10(self.rows["p"])

    @property
    def has_sizes(self) -> bool:
        return set(self.sizes["variant"]) == set(self.entries)

    def means_by_choice(self) -> dict[str, pd.Series]:
        """Return each option's mean ``strength``. The choice whose options differ most is first."""
        means = {
            str(choice): self.strength.groupby(options, sort=False).mean()
            for choice, options in self.options.items()
            if options.nunique() > 1
        }
        return dict(sorted(means.items(), key=lambda item: item[1].min() - item[1].max()))

    @property
    def n_atlases(self) -> int:
        """Return the number of atlases whose networks are known."""
        return len({entry["atlas"] for entry in self.entries.values() if entry["networks"]})

    @cached_property
    def networks(self) -> pd.DataFrame:
        """Return a row for each pair of networks and way in which some variant found it."""
        significant = pd.DataFrame(
            [
                [measure, pair, way, entry["atlas"]]
                for entry in self.entries.values()
                for measure, pair, is_significant, way in entry["networks"]
                if is_significant
            ],
            columns=[*NETWORK_COLUMNS[:3], "atlas"],
        )
        rows = significant.groupby(NETWORK_COLUMNS[:3], as_index=False).agg(
            n_variants=("atlas", "size"), n_atlases=("atlas", "nunique")
        )
        signed = rows["n_variants"].where(rows["way"] != UNSIGNED, 0)
        either_way = signed.groupby([rows["measure"], rows["networks"]]).transform("sum")
        rows["n_reversed"] = (either_way - signed).where(signed > 0, 0)
        in_every_atlas = rows["n_atlases"] == max(self.n_atlases, 2)
        rows["agrees"] = in_every_atlas & (rows["n_reversed"] == 0)
        return rows.sort_values(["agrees", "n_variants"], ascending=False, kind="stable")


def joined(variants: Sequence[Variant], alpha: float) -> list[Joined]:
    """Return each contrast over the variants. Tasks are kept apart only where one has several."""
    stored = [(variant, load_archive(file)) for variant in variants for file in variant.files or ()]
    tasks = {(variant.name, *content["tasks"]) for variant, content in stored}
    by_task = len(tasks) > len({variant.name for variant, _ in stored})
    by_model = len({content["directed"] for _, content in stored}) > 1

    def title(content: dict[str, Any]) -> str:
        model = ["VAR" if content["directed"] else "GGM"] if by_model else []
        return ", ".join([*(content["tasks"] if by_task else ()), *model])

    # A variant that names no atlas may have been run with several, and then each counts.
    counts = Counter((variant.name, title(content)) for variant, content in stored)
    entries: dict[tuple[str, str], dict[str, Any]] = {}
    for variant, content in stored:
        name = variant.name
        if counts[name, title(content)] > 1:
            name += f" ({content['title']})"
        for contrast, draws in zip(content["contrasts"], content["draws"], strict=True):
            entry = contrast | {"draws": draws, "atlas": content["atlas"], "source": variant}
            entries.setdefault((title(content), contrast["contrast"]), {})[name] = entry
    return [Joined(of, by_variant, alpha) for (of, _), by_variant in entries.items()]
