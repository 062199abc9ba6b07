"""Test edges for differences between groups, within subjects, and along covariates."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from bids_dhlmm.arrays import Floats
from bids_dhlmm.stats.cohort import as_cohort
from bids_dhlmm.stats.design import Design, build_design
from bids_dhlmm.stats.ggm import MixedEffectGGM
from bids_dhlmm.stats.inference import decisions, edge_indices, effect_table
from bids_dhlmm.stats.network import NetworkModel, with_edge_names
from bids_dhlmm.stats.parallel import single_blas_thread
from bids_dhlmm.stats.sandwich import SandwichRegression


@dataclass(frozen=True)
class Contrast:
    """One question, asked of every edge. Its edges are one family for Holm and FDR."""

    name: str
    #: "difference", "omnibus", "change" or "slope".
    kind: str
    description: str
    edges: pd.DataFrame


@dataclass(frozen=True)
class Comparison:
    """What ``compare_groups`` returns: the fitted models, and the contrasts by name."""

    fits: dict[Hashable, NetworkModel]
    contrasts: dict[str, Contrast]

    def edges(self, name: str | None = None) -> pd.DataFrame:
        """The edge table of the contrast with this name, by default the first."""
        if name is not None and name not in self.contrasts:
            raise KeyError(f"No contrast is named {name!r}; there are {list(self.contrasts)}.")
        return self.contrasts[next(iter(self.contrasts)) if name is None else name].edges


def compare_groups(
    subjects: Sequence[Any] | Mapping[Hashable, Any],
    groups: Sequence[Hashable] | None = None,
    covariates: Any = None,
    *,
    paired: bool = False,
    model: NetworkModel | None = None,
    alpha: float = 0.05,
    correction: str = "holm",
) -> Comparison:
    """Fit each group on its own, then regress the subjects' pseudo-values on group and covariates.

    Parameters
    ----------
    subjects : list or dict
        A list as for ``fit``. Or a dict from each group's name to its list, or to its fitted model.
        With ``paired``, a dict of two conditions, each with the same subjects in the same order.
    groups : (n,), optional
        Each subject's group.
    covariates : DataFrame (n, k), optional
        In the order of the subjects (for a dict of groups, one group after another). Columns that
        are not numeric are categorical.
    paired : bool
        Analyse the first condition minus the second.
    model : MixedEffectGGM or MixedEffectVAR, optional
        Cloned for each fit; a default GGM if not given.

    Returns
    -------
    Comparison
        Contrasts are named ``"A vs B"`` (A minus B), ``"omnibus"`` (three or more groups), and
        after each numeric covariate.
    """
    decisions(np.empty(0), alpha, correction)  # Refuse bad arguments before any fit.
    model = MixedEffectGGM() if model is None else model
    parts = dict(subjects) if isinstance(subjects, Mapping) else {None: subjects}
    sizes = [_size(part) for part in parts.values()]
    if paired and (len(parts) != 2 or sizes[0] != sizes[1]):
        raise ValueError("paired needs a dict of two conditions with the same subjects in each.")
    labels: Any = groups
    if len(parts) > 1 and not paired:
        if groups is not None:
            raise ValueError("The dict's keys are the groups. Give either a dict or groups.")
        names = [name for name, size in zip(parts, sizes, strict=True) for _ in range(size)]
        labels = pd.Categorical(names, categories=list(parts))
    table = None if covariates is None else pd.DataFrame(covariates)
    design = build_design(sizes[0] if paired else sum(sizes), labels, table)
    if labels is None and not paired and not design.slopes:
        raise ValueError("There is nothing to test. Give groups, a numeric covariate, or paired.")

    fits: dict[Hashable, NetworkModel] = {}
    for name, part in parts.items():
        if groups is None:
            fits[name] = _fit(model, part, name)
            continue
        if isinstance(part, NetworkModel):
            raise ValueError("Each group needs its own fit. Give time series along with groups.")
        members = list(part)
        for code, level in enumerate(design.levels):
            key = (level, name) if paired else level
            fits[key] = _fit(model, [members[i] for i in np.flatnonzero(design.codes == code)], key)

    first = next(iter(fits.values()))
    values = np.concatenate([_aligned(fit, first, key) for key, fit in fits.items()])
    if paired:
        values = values[: sizes[0]] - values[sizes[0] :]
    values = values[np.argsort(np.argsort(design.codes, kind="stable"))]
    conditions = tuple(map(str, parts)) if paired else None
    contrasts = contrast_edges(
        values, first.regions_, first.directed, design, conditions, alpha, correction
    )
    return Comparison(fits, {contrast.name: contrast for contrast in contrasts})


def edge_values(subject_effects: Floats, directed: bool) -> Floats:
    """Turn (n, p, p) into (n, edges), in the order of an edge table."""
    sources, targets = edge_indices(subject_effects.shape[1], directed)
    return subject_effects[:, targets, sources]


def contrast_edges(
    values: Floats,
    regions: list[Hashable],
    directed: bool,
    design: Design,
    conditions: Sequence[str] | None = None,
    alpha: float = 0.05,
    correction: str = "holm",
) -> list[Contrast]:
    """Test pseudo-values (n, edges), or their differences between two ``conditions``."""
    sources, targets = edge_indices(len(regions), directed)
    family = sources != targets
    unit, levels = np.eye(design.matrix.shape[1]), design.levels
    outcome = "the effect" if conditions is None else f"the change ({' minus '.join(conditions)})"
    contrasts: list[Contrast] = []

    def add(name: str, kind: str, description: str, table: pd.DataFrame) -> None:
        while any(name == contrast.name for contrast in contrasts):
            name += f" {kind}"
        contrasts.append(
            Contrast(name, kind, description, with_edge_names(table, regions, directed))
        )

    def t_test(weights: Floats) -> pd.DataFrame:
        return effect_table(*regression.contrast(weights), alpha, correction, family)

    with single_blas_thread():
        regression = SandwichRegression(values, design.matrix, design.codes)
        for (a, first), (b, second) in combinations(enumerate(levels), 2):
            text = f"{outcome} in {first} minus that in {second}"
            add(f"{first} vs {second}", "difference", text, t_test(unit[a] - unit[b]))
        if len(levels) > 2:
            statistic, df, p = regression.joint(unit[1 : len(levels)] - unit[0])
            tests = decisions(np.where(family, p, np.nan), alpha, correction) | {"p": p}
            table = pd.DataFrame({"F": statistic, "df1": len(levels) - 1, "df2": df, **tests})
            add("omnibus", "omnibus", f"any difference in {outcome} between the groups", table)
        for a, level in enumerate(levels if conditions else []):
            where = "" if level is None else f" in {level}"
            add(" vs ".join(conditions or ()) + where, "change", outcome + where, t_test(unit[a]))
        for name, column in design.slopes.items():
            add(name, "slope", f"the slope of {outcome} per unit of {name}", t_test(unit[column]))
    return contrasts


def _size(part: Any) -> int:
    if isinstance(part, NetworkModel):
        check_is_fitted(part)
        return len(part.subject_effects_)
    return len(as_cohort(part).subjects)


def _fit(model: NetworkModel, part: Any, name: Hashable) -> NetworkModel:
    """Fit one group, and put its name in whatever the fit has to say."""
    if isinstance(part, NetworkModel):
        return part
    prefix = "" if name is None else f"In {name!r}: "
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fit = clone(model).fit(part)
        except ValueError as error:
            raise ValueError(f"{prefix}{error}") from error
    for warning in caught:
        warnings.warn(f"{prefix}{warning.message}", warning.category, stacklevel=3)
    return fit


def _aligned(fit: NetworkModel, reference: NetworkModel, name: Hashable) -> Floats:
    if fit.directed != reference.directed or set(fit.regions_) != set(reference.regions_):
        raise ValueError(
            f"{name!r} differs from the first fit in its model or its regions. An edge depends on "
            "the other regions, so fit one kind of model to one common set."
        )
    order = pd.Index(fit.regions_).get_indexer(reference.regions_)
    return edge_values(fit.subject_effects_[:, order[:, None], order], fit.directed)
