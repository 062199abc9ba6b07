"""``Variants`` holds the same people's values under several choices, which are tested together."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm.compare._comparison import Comparison, Contrast, with_verdicts
from bids_dhlmm.compare._scan_facts import by_scan
from bids_dhlmm.compare.variants._joint import joint_test, warn_of_few_draws
from bids_dhlmm.errors import BadData, TooLarge
from bids_dhlmm.settings import MOST_VARIANTS


class Variants(dict[str, Any]):
    """Variants hold the same people's values under several named choices, for ``SecondLevel.fit``.

    Each entry is whatever ``fit`` takes: one measure's values, or a list of them. A variant may
    have another atlas, and if its values have an index, it may lack some of the table's people.
    ``SecondLevel``'s ``networks`` may then be a dict with an entry for each variant.

    Parameters
    ----------
    values : dict
        Each variant's values, by its name.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from bids_dhlmm import ConnectomeMeasure, SecondLevel, Variants
    >>> scans = np.random.default_rng(0).normal(size=(40, 100, 6))
    >>> scans[:20, :, 0] += 0.4 * scans[:20, :, 1]
    >>> kept = ConnectomeMeasure("correlation").fit_values(list(scans))
    >>> removed = ConnectomeMeasure("correlation", regress_mean_signal=True).fit_values(list(scans))
    >>> table = pd.DataFrame({"arm": ["drug"] * 20 + ["placebo"] * 20})
    >>> variants = Variants({"kept": kept, "removed": removed})
    >>> result = SecondLevel("arm").fit(variants, table).test()
    >>> result.variants().query("p_joint <= 0.05")["variant"].tolist()
    ['kept', 'removed']
    """

    def __init__(self, values: Mapping[str, Any]) -> None:
        super().__init__(values)


def options_by_variant(
    variants: Variants, options: dict[str, Any], table: pd.DataFrame
) -> dict[str, dict[str, Any]]:
    """Return each variant's parameters, from those of the ``SecondLevel`` that was given them."""
    if not variants:
        raise BadData("Variants is empty. Give it each variant's values by name.")
    if len(variants) > MOST_VARIANTS:
        raise TooLarge(f"There are {len(variants)} variants, and the limit is {MOST_VARIANTS}.")
    if not options["n_permutations"]:
        raise ValueError("Variants are joined by their draws. Set n_permutations above 0.")

    def by_row(given: Any, what: str) -> Any:
        """Label a value for each row, so that a variant finds those of its own rows."""
        if given is None or isinstance(given, str):
            return given
        return by_scan(given, what, table).set_axis(table.index)

    options = options | {name: by_row(options[name], name) for name in ("site", "motion")}
    if isinstance(facts := options["scan_facts"], Mapping | pd.DataFrame):
        options["scan_facts"] = {name: by_row(facts[name], str(name)) for name in facts}
    networks = options["networks"]
    if not (isinstance(networks, Mapping) and set(networks) <= set(variants)):
        networks = dict.fromkeys(variants, networks)
    options["draws_by_id"] = True
    return {name: options | {"networks": networks.get(name)} for name in variants}


@contextmanager
def naming(variant: str) -> Iterator[None]:
    """Say in any fault of the input which variant has it."""
    try:
        yield
    except (ValueError, KeyError) as error:
        error.add_note(f"That is so in the variant {variant!r}.")
        raise


def stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Return the variants' tables as one, with a last column that says whose each row is."""
    return pd.concat([table.assign(variant=name) for name, table in tables.items()])


def joined(results: dict[str, Comparison]) -> Comparison:
    """Return all the variants' contrasts, with verdicts that cover them all."""
    contrasts: dict[str, Contrast] = {}
    by_name: dict[str, dict[str, Contrast]] = {}
    for variant, result in results.items():
        for key, contrast in result.contrasts.items():
            by_name.setdefault(contrast.name, {}).setdefault(variant, contrast)
            is_first = variant == next(iter(results))
            key = key if is_first else f"{contrast.name}, {contrast.measure}, {variant}"
            contrasts[key] = replace(contrast, variant=variant)
    tables = {}
    for name, by_variant in by_name.items():
        draws = {variant: contrast.verdict_draws for variant, contrast in by_variant.items()}
        sizes = {variant: contrast.n_subjects for variant, contrast in by_variant.items()}
        tables[name] = joint_test(draws, sizes)
        tables[name].insert(0, "contrast", name)
    first = next(iter(contrasts.values()))
    warn_of_few_draws(len(results), np.size(first.verdict_draws) - 1, first.alpha)
    verdicts = {name: float(table["p_joint"].min()) for name, table in tables.items()}
    return Comparison(
        {},
        with_verdicts(contrasts, verdicts),
        alpha=first.alpha,
        _variants=results,
        _joint=pd.concat(tables.values(), ignore_index=True),
    )
