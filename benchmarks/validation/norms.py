"""One real person against real controls: scenario S."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.io import loadmat

from benchmarks import real_data
from benchmarks.validation.measures import Measures
from bids_dhlmm import Norms
from bids_dhlmm.individuals import NormScores

Generator = np.random.Generator
N_CASES = 15


def _flagged(scores: NormScores) -> Measures:
    people = scores.people
    counts = {
        level: (people[f"n_{level}"] > 0).mean() for level in ("regions", "networks", "edges")
    }
    return {"person": people["atypical"].mean(), **counts}


def _unwarned(scores: NormScores) -> Measures:
    """Return the share of cases who are warned of, and the rates among the others."""
    warned = scores.people["warning"] != ""
    return _flagged(replace(scores, people=scores.people[~warned])) | {"warned": warned.mean()}


def children(rng: Generator, count: int) -> dict[str, Measures]:
    """Other children as cases: as they are, a third shorter, and lacking 12 regions in a row."""
    scans = [real_data.children("aal", False)[k] for k in rng.permutation(200)[: count + N_CASES]]
    norms, cases = Norms(networks=real_data.networks("aal")).fit(scans[:count]), scans[count:]
    gaps = np.abs(np.arange(116) - rng.integers(6, 110) + 0.5) < 6
    kinds = {
        "as the controls": cases,
        "shorter": [scan[: 2 * len(scan) // 3] for scan in cases],
        "missing regions": [np.where(gaps, np.nan, scan) for scan in cases],
    }
    return {name: _flagged(norms.score(case_scans)) for name, case_scans in kinds.items()}


def other_ages(rng: Generator, count: int) -> dict[str, Measures]:
    """Controls of one of ABIDE's sites, or for 60 of all. The oldest of those drawn are cases."""
    scans, people, networks = real_data.abide()
    people = people.reset_index(drop=True).query("DX_GROUP == 2")
    formula = "AGE_AT_SCAN + SITE_ID"
    if count < 60:
        sizes = people["SITE_ID"].value_counts()
        site = rng.choice(sizes.index[sizes >= count + 5])
        people, formula = people[people["SITE_ID"] == site], "AGE_AT_SCAN"
    drawn = people.iloc[rng.permutation(len(people))[: count + (N_CASES if count == 60 else 5)]]
    controls, cases = np.split(drawn.sort_values("AGE_AT_SCAN").index.to_numpy(), [count])
    norms = Norms(formula, networks, serial=None)
    norms.fit([scans[k] for k in controls], people.loc[controls])
    return {"older": _flagged(norms.score([scans[k] for k in cases], people.loc[cases]))}


def other_sites(rng: Generator) -> dict[str, Measures]:
    """Draw 40 of ABIDE's controls unevenly from its sites, and cases evenly, with any motion."""
    scans, people, networks = real_data.abide()
    people = people.reset_index(drop=True).query("DX_GROUP == 2")
    sites = pd.factorize(people["SITE_ID"])[0]
    odds = rng.dirichlet(np.ones(sites.max() + 1))[sites] + 1e-3
    controls = people.loc[rng.choice(people.index, 40, replace=False, p=odds / odds.sum())]
    cases = people.drop(controls.index).sample(30, random_state=rng)
    norms = Norms("AGE_AT_SCAN + SITE_ID", networks, serial=None)
    norms.fit([scans[k] for k in controls.index], controls)
    return {"unwarned": _unwarned(norms.score([scans[k] for k in cases.index], cases))}


def other_scans(rng: Generator) -> dict[str, Measures]:
    """Judge HCP's people as the controls were scanned, with three times the TR, and in two runs."""
    people = [real_data.hcp_rest()[k] for k in rng.permutation(40)[: 20 + N_CASES]]
    norms = Norms(networks=np.arange(68) % 34 // 5)
    norms.fit([runs[0][:400] for runs in people[:20]], pd.DataFrame({"tr": [0.72] * 20}))
    kinds = {
        "as the controls": ([runs[0][:400] for runs in people[20:]], 0.72),
        "another TR": ([runs[0][::3] for runs in people[20:]], 2.16),
        "two runs": ([[runs[0][:200], runs[1][:200]] for runs in people[20:]], 0.72),
    }
    return {
        name: _unwarned(norms.score(cases, pd.DataFrame({"tr": [tr] * N_CASES})))
        for name, (cases, tr) in kinds.items()
    }


def related_controls(rng: Generator, n_pairs: int) -> dict[str, Measures]:
    """Let the two days of HCP's people stand in for twins."""
    people = [real_data.hcp_rest()[k] for k in rng.permutation(40)[: n_pairs + N_CASES]]
    twins = [runs[2 * day][:417] for runs in people[:n_pairs] for day in (0, 1)]
    norms = Norms(networks=np.arange(68) % 34 // 5, cluster="family")
    norms.fit(twins, pd.DataFrame({"family": np.repeat(range(n_pairs), 2)}))
    return {"unwarned": _unwarned(norms.score([runs[0][:417] for runs in people[n_pairs:]]))}


def global_signal(rng: Generator) -> dict[str, Measures]:
    """Add one signal of 1.5 SD to every region of HCP's people, against 20 controls."""
    scans = [real_data.hcp_rest()[k][0][:417] for k in rng.permutation(40)[: 20 + N_CASES]]
    cases = [scan + 1.5 * rng.normal(size=(417, 1)) for scan in scans[20:]]
    return {"default": _flagged(Norms().fit(scans[:20]).score(cases))}


def second_visit(rng: Generator, count: int) -> dict[str, Measures]:
    """Five minutes of HCP's people on each of two days."""
    people, run = rng.permutation(40)[: count + N_CASES], rng.integers(2)
    scans = [real_data.hcp_rest()[k][2 * day + run][:417] for k in people for day in (0, 1)]
    table = pd.DataFrame({"who": np.repeat(people, 2), "day": [1, 2] * len(people)})
    norms = Norms(networks=np.arange(68) % 34 // 5, person="who", visit="day")
    scores = norms.fit(scans[: 2 * count], table[: 2 * count]).score(
        scans[2 * count :], table[2 * count :]
    )
    assert scores.changes is not None
    return {"each visit": _flagged(scores), "change": _flagged(scores.changes)}


@cache
def _stroke(kind: str) -> list[np.ndarray]:
    files = map(loadmat, sorted((real_data.DATA / "stroke").glob(f"{kind}*.mat")))
    return [next(array for name, array in file.items() if name[0] != "_") for file in files]


def stroke(rng: Generator) -> dict[str, Measures]:
    """The 22 patients against the 17 controls. Nothing is random."""
    networks = pd.read_csv(real_data.DATA / "stroke" / "regions.tsv", sep="\t")["network"]
    scores = Norms(networks=list(networks)).fit(_stroke("con")).score(_stroke("pat"))
    return {"default": _flagged(scores)}


NULLS: dict[str, Callable[[Generator], dict[str, Measures]]] = {
    **{f"S: {n} children": partial(children, count=n) for n in (10, 12, 20, 60)},
    **{f"S: {n}, other ages": partial(other_ages, count=n) for n in (12, 20, 60)},
    **{f"S: {n}, two visits": partial(second_visit, count=n) for n in (12, 20)},
    "S: other sites": other_sites,
    "S: other scans": other_scans,
    **{f"S: {n} pairs of twins": partial(related_controls, n_pairs=n) for n in (6, 12)},
}
