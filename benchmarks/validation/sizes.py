"""Sizes, held-out prediction, robustness and planning, in real people: scenario Q."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from benchmarks import real_data
from benchmarks.validation.measures import Measures
from benchmarks.validation.uneven import abide_values, children, twins
from bids_dhlmm import ConnectomeMeasure, Connectomes, SecondLevel
from bids_dhlmm.compare.checks._planning import halve, plan, variances
from bids_dhlmm.compare.checks._sample import Sample
from bids_dhlmm.compare.inference._metric import columns_in_metric
from bids_dhlmm.stats._parallel import Workers

Generator = np.random.Generator
SITE_EFFECTS = {"one": 0.22, "all": 0.09}


def _model(rng: Generator, formula: str, **options: object) -> SecondLevel:
    return SecondLevel(formula, n_permutations=0, random_state=int(rng.integers(2**31)), **options)


def _covers(rows: pd.DataFrame, column: str, truth: object) -> pd.Series:
    return (rows[f"{column}_low"] <= truth) & (truth <= rows[f"{column}_high"])


def null_term(rng: Generator, count: int, related: bool = False) -> dict[str, Measures]:
    """Labels that mean nothing: by uneven site in ABIDE, or by family in pairs of half runs."""
    if related:
        families = np.repeat(rng.permutation(80)[: count // 2], 2)
        rows, everyone = 2 * families + np.tile([0, 1], count // 2), twins()
        table = pd.DataFrame({"group": (rng.permutation(80) < 35)[families], "family": families})
        model = _model(rng, "group", cluster="family")
    else:
        everyone, people = abide_values(), real_data.abide()[1]
        rows = rng.permutation(len(people))[:count]
        table = people.iloc[rows].reset_index(drop=True)
        odds = rng.uniform(0.3, 0.7, 6)[pd.factorize(table["SITE_ID"])[0]]
        table["group"] = rng.random(count) < odds
        model = _model(rng, "group + SITE_ID + AGE_AT_SCAN")
    model.fit([values[rows] for values in everyone], table)
    tested, rates = model.test("group"), {}
    for row in model.held_out("group").dropna(subset="r").to_dict("records"):
        edges = tested.edges(measure=row["measure"])
        rates[row["measure"]] = {
            "size_coverage": _covers(edges, "effect_size", 0).mean(),
            "r_coverage": row["r_low"] <= 0 <= row["r_high"],
            "r": row["r"],
            "kept": row["leading_held_out"] / row["leading"],
        }
    return rates


def real_term(rng: Generator, count: int, term: str) -> dict[str, Measures]:
    """Some of ABIDE. The truth of r is what their predictor achieves in all the others.

    For sizes, the cohort is the population, and people are drawn from it with replacement.
    """
    from sklearn.linear_model import LinearRegression, RidgeCV

    people = real_data.abide()[1].reset_index(drop=True)
    people = people.assign(age=people["AGE_AT_SCAN"], autism=people["DX_GROUP"] == 1)
    rows, others = np.split(rng.permutation(len(people)), [count])
    drawn, formula = rng.integers(len(people), size=count), f"{term} + SITE_ID"
    sites, rates = pd.get_dummies(people["SITE_ID"]).to_numpy(float), {}
    for values in abide_values():
        model = _model(rng, formula)
        (row,) = model.fit(values[rows], people.iloc[rows]).held_out(term).to_dict("records")
        if np.isnan(row["r"]):
            continue
        every_edge = np.ones(values.shape[1], dtype=bool)
        data = np.hstack(list(columns_in_metric(values, every_edge, Workers())))
        both = np.column_stack([people[term], data])
        both -= LinearRegression().fit(sites[rows], both[rows]).predict(sites)
        # An intercept for each site keeps RidgeCV's leave-one-out honest.
        size = np.sum(both[rows, 1:] ** 2) / count
        X = np.hstack([both[:, 1:], 1e3 * np.sqrt(size) * sites])
        ridge = RidgeCV(size * np.logspace(-2, 2, 9), fit_intercept=False).fit(
            X[rows], both[rows, 0]
        )
        predicted = both[others, 1:] @ ridge.coef_[: data.shape[1]]
        truth = np.corrcoef(predicted, both[others, 0])[0, 1]
        edges = model.fit(values[drawn], people.iloc[drawn].reset_index()).test(term).edges()
        sizes = model.fit(values, people).test(term).edges()["effect_size"]
        rates[values.measure] = {
            "size_coverage": _covers(edges, "effect_size", sizes).mean(),
            "r_coverage": row["r_low"] <= truth <= row["r_high"],
            "r": row["r"],
            "true_r": truth,
        }
    return rates


def planted_in_sites(rng: Generator, where: str) -> dict[str, Measures]:
    """The children in five sites of 25 to 55. A broad difference is in one of them, or in all."""
    sites = rng.permutation(np.repeat(list("abcde"), [25, 35, 40, 45, 55]))
    table = pd.DataFrame({"group": rng.random(200) < 0.5, "site": sites})
    chosen, rates = rng.choice(list("abcde")), {}
    shifted = (table["group"] & ((sites == chosen) | (where == "all"))).to_numpy()
    for values in children():
        # Correlations share so much noise that they need more to be found at all.
        size = SITE_EFFECTS[where] * (1 + (values.measure == "correlation"))
        size *= 200 / 5 / np.sum(sites == chosen) * 2 if where == "one" else 1
        pattern = size * rng.normal(size=values.shape[1]) * values.data.std(axis=0)
        planted = replace(values, data=values.data + np.outer(shifted, pattern))
        model = _model(rng, "group + site", site="site").fit(planted, table)
        rows = model.robustness("group").query("kind == 'site'")
        if (rows["judged_by"] == "overall").all():  # The whole connectome differs.
            named = set(rows.loc[rows["leans"], "left_out"])
            rates[values.measure] = {"any_site": bool(named)}
            if where == "one":
                rates[values.measure]["that_site"] = chosen in named
    return rates


def planning(rng: Generator, minutes: float) -> dict[str, Measures]:
    """From five minutes of 25 HCP people, the SD in so many ``minutes`` of the other 15."""
    order, networks = rng.permutation(40), np.arange(68) % 34 // 5
    day, rates = 2 * rng.integers(2), {}

    def scan(person: int, length: float) -> list[np.ndarray]:
        runs, frames = real_data.hcp_rest()[person][day : day + 2], round(length * 60 / 0.72)
        return [part for part in (runs[0][:frames], runs[1][: max(frames - 1200, 0)]) if len(part)]

    known = [scan(person, 5) for person in order[:25]]
    for kind in ("direct", "correlation", "tangent"):
        measure = ConnectomeMeasure(kind, serial="prewhiten")
        values = measure.fit_values(known)
        model = _model(rng, "order", networks=networks).check(pd.DataFrame({"order": range(25)}))
        halved = halve(measure, measure.prepare(known), values.keys)
        sample = Sample(values, model.design_, model.testing_, values.keys)
        basis = variances(sample, halved, np.full(25, halved["frames"][0]))
        predicted = plan(basis.assign(alpha=0.05, frames=417, minutes=5), 20, minutes)
        real = _typical_sds(measure.values([scan(k, minutes) for k in order[25:]]), networks)
        rates[kind] = {
            f"sd_{row.level}": row.sd / real[row.level] for row in predicted.itertuples()
        }
    return rates


def _typical_sds(values: Connectomes, networks: np.ndarray) -> dict[str, float]:
    pairs = np.sort(networks[np.array(np.triu_indices(len(networks), 1))], axis=0)
    means = pd.DataFrame(values.data.T).groupby(list(pairs)).mean().T
    return {
        "edges": np.median(values.data.std(axis=0, ddof=1)),
        "networks": means.std().median(),
    }


Studies = dict[str, Callable[[Generator], dict[str, Measures]]]
NULLS: Studies = {
    **{f"Q: null, {n}": partial(null_term, count=n) for n in (40, 100, 300)},
    **{f"Q: null, {n} relatives": partial(null_term, count=n, related=True) for n in (60, 160)},
}
REAL: Studies = {
    f"Q: {term}, {n}": partial(real_term, count=n, term=term)
    for term in ("age", "autism")
    for n in (40, 150)
}
SITES: Studies = {
    f"Q: in {k} of five sites": partial(planted_in_sites, where=k) for k in SITE_EFFECTS
}
PLANS: Studies = {f"Q: plan for {m} min": partial(planning, minutes=m) for m in (2, 14, 28)}
