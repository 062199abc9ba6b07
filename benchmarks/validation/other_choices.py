"""Scenario W, one verdict over 16 variants; and scenario X, replication in other sites."""

from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd

from benchmarks import real_data
from benchmarks.validation.measures import ALPHA, Measures
from benchmarks.validation.uneven import Generator
from bids_dhlmm import ConnectomeMeasure, Connectomes, Finding, SecondLevel, Variants

DRAWS = 999
MEASURES = ("direct", "correlation", "tangent")
#: A discovery has all people of so many of ABIDE's six sites.
DISCOVERY_SITES = 4


@cache
def children_by_pipeline() -> tuple[dict[str, Connectomes], pd.DataFrame]:
    """Return the children's correlations under eight pipelines, and their table."""
    table = pd.read_csv(real_data.CNI / "phenotypes.csv", index_col="Subj").sort_index()
    pipelines = {}
    for atlas, removed, serial in product(("aal", "cc200"), (False, True), ("none", "prewhiten")):
        measure = ConnectomeMeasure("correlation", serial=serial, regress_mean_signal=removed)
        scans = pd.Series(real_data.children(atlas, prepared=False), table.index)
        pipelines[f"{atlas}_{removed}_{serial}"] = measure.fit_values(scans)
    return pipelines, table


def variants(rng: Generator, term: str, count: int, shuffled: bool) -> dict[str, Measures]:
    """Test a term under each pipeline, in ``count`` children and in a random four fifths of them.

    Shuffled labels make groups of a third and two thirds.
    """
    pipelines, table = children_by_pipeline()
    chosen = rng.permutation(len(table))[:count]
    if shuffled:
        labels = np.empty(len(table), dtype=object)
        labels[chosen] = rng.permutation(np.resize(["a", "b", "b"], count))
        table = table.assign(DX=labels)
    by_name = Variants({})
    for name, values in pipelines.items():
        by_name[name] = values[chosen]
        by_name[f"{name}_fewer"] = values[rng.permutation(chosen)[: count * 4 // 5]]
    model = SecondLevel("DX + Age + Sex", n_permutations=DRAWS, random_state=rng.integers(2**31))
    rows = model.fit(by_name, table).test(term).variants()
    return {
        "correlation": {
            "joint": rows["p_some"][0] <= ALPHA,
            "bonferroni": rows["p"].min() * len(rows) <= ALPHA,
            "uncorrected": rows["p"].min() <= ALPHA,
            "all_variants": rows["p_all"][0] <= ALPHA,
        }
    }


def autism_model(rows: np.ndarray, labels: np.ndarray, seed: int) -> SecondLevel:
    """Return the model of some people of ABIDE, whose measures are fitted to them alone."""
    runs, people, networks = real_data.abide()
    table = pd.DataFrame(
        {
            "dx": np.where(labels == 1, "autism", "control"),
            "age": people["AGE_AT_SCAN"].to_numpy()[rows],
            "site": people["SITE_ID"].to_numpy()[rows],
        }
    )
    values = [ConnectomeMeasure(kind).fit_values([runs[row] for row in rows]) for kind in MEASURES]
    formula = "dx + age + site" if table["site"].nunique() > 1 else "dx + age"
    model = SecondLevel(formula, networks=networks, n_permutations=DRAWS, random_state=seed)
    return model.fit(values, table)


@cache
def discovered_in(sites: tuple[str, ...]) -> Finding:
    people = real_data.abide()[1]
    rows = np.flatnonzero(people["SITE_ID"].isin(sites))
    return autism_model(rows, people["DX_GROUP"].to_numpy()[rows], 0).finding("dx")


def replication(rng: Generator, count: int, shuffled: bool) -> dict[str, Measures]:
    """Find autism in four sites, and test that in ``count`` people of the other two."""
    people = real_data.abide()[1]
    sites = tuple(sorted(rng.permutation(people["SITE_ID"].unique().tolist())[:DISCOVERY_SITES]))
    others = rng.permutation(np.flatnonzero(~people["SITE_ID"].isin(sites)))
    labels = people["DX_GROUP"].to_numpy()
    # Each group gets the five people that a test needs, and the rest come as they may.
    rows = np.concatenate([others[labels[others] == group][:5] for group in (1, 2)])
    rows = np.concatenate([rows, others[~np.isin(others, rows)]])[:count]
    labels = rng.permutation(labels[rows]) if shuffled else labels[rows]
    model = autism_model(rows, labels, int(rng.integers(2**31)))
    claims, anew = model.replicate(discovered_in(sites)), model.test("dx").summary()
    patterns = claims[claims["claim"] == "pattern"].set_index("measure")
    replicated = (claims["outcome"] == "replicated").groupby(claims["claim"]).any()
    results = {kind: {"score": patterns.loc[kind, "p"] <= ALPHA} for kind in MEASURES}
    results["all"] = {f"replicated_{claim}": value for claim, value in replicated.items()}
    results["all"]["smaller"] = (patterns["outcome"] == "smaller than expected").all()
    results["all"]["without_tangent"] = 2 * patterns["p"].drop("tangent").min() <= ALPHA
    results["all"]["anew"] = anew["p_study"][0] <= ALPHA
    return results


VARIANT_NULLS = {
    "W: shuffled labels": partial(variants, term="DX", count=40, shuffled=True),
}
VARIANT_EFFECTS = {
    "W: ADHD in 120": partial(variants, term="DX", count=120, shuffled=False),
    "W: age in 60": partial(variants, term="Age", count=60, shuffled=False),
}
REPLICATION_NULLS = {
    "X: shuffled labels in 40": partial(replication, count=40, shuffled=True),
    "X: shuffled labels in 14": partial(replication, count=14, shuffled=True),
}
REPLICATED = {"X: autism in 40": partial(replication, count=40, shuffled=False)}
