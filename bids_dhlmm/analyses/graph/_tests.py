"""Beside a graph measure's test: the same adjusted, at each density, and by person."""

import warnings
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import pandas as pd
from sklearn.base import clone

from bids_dhlmm.compare import Comparison, Contrast, SecondLevel
from bids_dhlmm.compare._leading import with_leading
from bids_dhlmm.compare._sizes import COLUMNS as SIZES
from bids_dhlmm.compare.designs._terms import Model
from bids_dhlmm.errors import BadData
from bids_dhlmm.measures._features import Features
from bids_dhlmm.measures._graph_measures import GraphValues
from bids_dhlmm.measures._graphs import DENSITIES

MEAN = "mean_correlation"
ADJUSTED = ["effect", *SIZES, "p", "p_perm", "significant"]
#: By contrast, and then by kind of table and family.
Tables = dict[str, dict[tuple[str, str], pd.DataFrame]]


def graph_tables(
    model: SecondLevel,
    terms: Any,
    comparison: Comparison,
    graph: GraphValues,
    regions: list[Hashable],
    presented: list[str],
) -> Tables:
    """``model`` holds the graph's families, and gave ``comparison`` for these ``terms``."""
    tested = [
        contrast for contrast in comparison.contrasts.values() if contrast.features is not None
    ]
    if not tested:
        return {}
    families = graph.families(regions)
    plain = clone(model).set_params(min_effect=0.0, verbose=False).check(model.table_)
    adjusted = _adjusted(plain, families["graph"][MEAN])
    # The covariate itself is not asked about.
    terms = (
        list({contrast.hypothesis.term for contrast in tested if contrast.hypothesis} - {""})
        or terms
    )
    others = [
        Features.of(table.drop(columns=MEAN, errors="ignore"), name)
        for name, table in families.items()
        if name in {contrast.measure for contrast in tested}
    ]
    again = _tests(adjusted, others, terms)
    by_name: Tables = {}
    for contrast in tested:
        assert contrast.features is not None
        rows = contrast.features
        if (other := again.get((contrast.name, contrast.measure))) is not None:
            part = other.set_index("feature").filter(ADJUSTED).add_suffix("_adjusted")
            rows = _never_stronger(rows.join(part, on="feature"), contrast.alpha)
        by_name.setdefault(contrast.name, {})["features", contrast.measure] = rows

    shown = {name: _shown(by_name[name]) for name in presented}
    curves = _curves(plain, adjusted, terms, graph, regions, set().union(*shown.values()))
    for contrast in (
        contrast for contrast in tested if contrast.measure == "graph" and contrast.name in shown
    ):
        part = curves[curves["contrast"] == contrast.name].drop(columns="contrast")
        chosen = pd.DataFrame(shown[contrast.name], columns=["family", "feature"])
        by_name[contrast.name]["curves", "graph"] = chosen.merge(part)
        values = pd.DataFrame({key: families[key[0]][key[1]] for key in shown[contrast.name]})
        if (people := _people(model, contrast, values)) is not None:
            by_name[contrast.name]["leading", "graph"] = people
    return by_name


def _never_stronger(rows: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Let adjusting withdraw a finding, but never make one.

    The slope on the mean correlation is learned from differences between people, which may be of
    another kind than that between the groups. Adjusting by it can then create a difference.
    """
    made = rows["significant_adjusted"].eq(True) & ~rows["significant"]
    smaller = (rows["p_perm_adjusted"] <= alpha) & (rows["p_perm"] > alpha)
    return rows.assign(
        p_perm_adjusted=rows["p_perm_adjusted"].mask(smaller, rows["p_perm"]),
        significant_adjusted=rows["significant_adjusted"].mask(made, False),
    )


def title_of(family: str, feature: Hashable) -> str:
    return str(feature).replace("_", " ") if family == "graph" else f"{family} of {feature}"


def _shown(tables: dict[tuple[str, str], pd.DataFrame]) -> list[tuple[str, Hashable]]:
    """Return the whole graph's measures, and each family's leading region if significant."""
    keys: list[tuple[str, Hashable]] = []
    for (_, family), rows in tables.items():
        rows = rows.dropna(subset="p")
        rows = rows if family == "graph" else rows[rows["significant"]].nsmallest(1, "p")
        keys += [(family, feature) for feature in rows["feature"]]
    return keys


def _adjusted(model: SecondLevel, mean: pd.Series) -> SecondLevel | None:
    terms = model.formula if isinstance(model.formula, Model) else Model(model.formula)
    name = MEAN if MEAN not in model.table_ else f"{MEAN}_of_graph"
    if terms.formula is None:
        terms = replace(terms, covariates=(*terms.covariates, name))
    else:
        terms = replace(terms, formula=f"{terms.formula} + {name}")
    try:
        with warnings.catch_warnings(action="ignore"):  # They were given without it.
            table = model.table_.assign(**{name: mean.to_numpy()})
            return clone(model).set_params(formula=terms).check(table)
    except BadData as error:
        _not_adjusted(error)
        return None


def _not_adjusted(error: Exception) -> None:
    warnings.warn(
        f"Graph measures are not adjusted for the mean correlation: {error}", stacklevel=3
    )


def _tests(
    model: SecondLevel | None, values: list[Features], terms: Any
) -> dict[tuple[str, str], pd.DataFrame]:
    """Return the tests of features, by contrast and family."""
    if model is None:
        return {}
    try:
        with warnings.catch_warnings(action="ignore"):
            contrasts = model.fit(values).test(terms).contrasts.values()
    except BadData as error:
        _not_adjusted(error)
        return {}
    return {(contrast.name, contrast.measure): contrast.features for contrast in contrasts}


def _curves(
    plain: SecondLevel,
    adjusted: SecondLevel | None,
    terms: Any,
    graph: GraphValues,
    regions: list[Hashable],
    keys: set[tuple[str, Hashable]],
) -> pd.DataFrame:
    columns: dict[tuple[Any, ...], pd.Series] = {}
    for k, density in enumerate(DENSITIES):
        families = graph.families(regions, k)
        columns |= {(*key, density): families[key[0]][key[1]] for key in sorted(keys, key=str)}
    parts = []
    for model, is_adjusted in ((plain, False), (adjusted, True)):
        chosen = {
            key: column for key, column in columns.items() if not (is_adjusted and key[1] == MEAN)
        }
        if model is not None:
            with warnings.catch_warnings(action="ignore"):
                model = clone(model).set_params(n_permutations=0).check(model.table_)
        for (name, _), rows in _tests(model, [Features.of(pd.DataFrame(chosen))], terms).items():
            about = pd.DataFrame(list(rows["feature"]), columns=["family", "feature", "density"])
            parts.append(about.assign(contrast=name, adjusted=is_adjusted).join(rows[SIZES]))
    return pd.concat(parts, ignore_index=True)


def _people(model: SecondLevel, contrast: Contrast, values: pd.DataFrame) -> pd.DataFrame | None:
    assert contrast.hypothesis is not None
    values = values.set_axis([(title_of(*key),) for key in values], axis=1)
    fitted = model.design_.linear_model(contrast.hypothesis.within)
    return with_leading(contrast, values, model.design_, fitted).people
