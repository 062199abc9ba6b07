"""Comparisons in uneven cohorts, at every level and for every measure: scenarios H, I and J."""

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd

from benchmarks import real_data
from benchmarks.validation.measures import ALPHA, Measures
from bids_dhlmm import MixedEffectGGM, MixedEffectVAR
from bids_dhlmm.arrays import Floats, Ints
from bids_dhlmm.compare.comparison import Contrast
from bids_dhlmm.compare.contrasts import Testing, run_contrasts
from bids_dhlmm.compare.design import Design, build_design
from bids_dhlmm.compare.formula import formula_design
from bids_dhlmm.compare.measures import SubjectValues, companion_values, direct_values
from bids_dhlmm.signal.serial import prewhiten, zscore
from bids_dhlmm.simulate.cohorts import (
    mirror,
    sample_network,
    sample_var,
    sparse_network,
    var_network,
)
from bids_dhlmm.stats.cohort import as_cohort
from bids_dhlmm.stats.inference import edge_values

Generator = np.random.Generator
DRAWS = 399
#: The regions drawn for a null that needs a fit of its own each time.
FEWER_REGIONS = 60
LEVELS = ("holm", "edges", "networks", "regions", "components", "whole")


def site_lengths(rng: Generator) -> dict[str, Measures]:
    """H: sites differ in scan length and in eight edges; groups are equal within each site."""
    pairs = np.zeros((16, 16))
    pairs[range(0, 16, 2), range(1, 16, 2)] = 1
    pairs, subjects, rows = mirror(pairs), [], []
    sites = {"X": (80, 0.1, 70, 70), "Y": (300, 0.4, 14, 84), "Z": (300, 0.1, 84, 14)}
    for site, (frames, strength, *sizes) in sites.items():
        subjects += sample_network(rng, strength * pairs, 0.05 * pairs, frames, sum(sizes))
        rows += [(group, site) for group in np.repeat(["a", "b"], sizes)]
    people, differing = (
        pd.DataFrame(rows, columns=["group", "site"]),
        edge_values(pairs[None], False)[0] > 0,
    )
    design = build_design(len(people), people["group"], people[["site"]])
    outcome = _direct([zscore(run) for run in subjects])
    edges = run_contrasts(outcome, design, testing=Testing(n_permutations=0))[0].edges
    return {
        "default": {
            "bias": edges.effect[differing].mean(),
            "type_1": np.mean(edges.p[differing] < ALPHA),
            "fwer": edges.significant.any(),
        }
    }


def small_group(rng: Generator) -> dict[str, Measures]:
    """I: 25 of the children against the other 175."""
    design = build_design(200, rng.permutation(200) < 25)
    return _rates(rng, _children(), design, real_data.networks("aal"))


def by_site(rng: Generator) -> dict[str, Measures]:
    """I: six real sites, with labels whose odds depend on the site; adjusted for site and age."""
    _, people, networks = real_data.abide()
    sites = pd.factorize(people["SITE_ID"])[0]
    groups = rng.random(len(people)) < rng.permutation(np.linspace(0.1, 0.8, 6))[sites]
    design = build_design(len(people), groups, people[["SITE_ID", "AGE_AT_SCAN"]])
    return _rates(rng, _abide(), design, networks)


def skewed_covariate(rng: Generator) -> dict[str, Measures]:
    """I: the slope of real head motion, which has a long tail, shuffled between those subjects."""
    _, people, networks = real_data.abide()
    table = people[["SITE_ID"]].assign(motion=rng.permutation(people["func_mean_fd"]))
    return _rates(rng, _abide(), build_design(len(people), None, table), networks)


def joint_term(rng: Generator) -> dict[str, Measures]:
    """I: the joint test of four made-up sites, of 15 to 110 children."""
    table = pd.DataFrame({"site": rng.permutation(np.repeat(list("abcd"), [15, 25, 50, 110]))})
    return _rates(rng, _children(), formula_design("site", table), real_data.networks("aal"))


def noisy_group(rng: Generator) -> dict[str, Measures]:
    """I: 25 with 2.2 times the SD of 100 others: twice one child's values less another's."""
    chosen, others = np.split(rng.permutation(200)[:150], [125])
    groups = np.arange(125) < 25

    def noisier(outcome: SubjectValues) -> SubjectValues:
        values = outcome.values[chosen]
        values[groups] = 2 * values[groups] - outcome.values[others]
        return outcome._replace(values=values, weights=outcome.weights[chosen])

    outcomes = [noisier(outcome) for outcome in _children()]
    return _rates(rng, outcomes, build_design(125, groups), real_data.networks("aal"))


def short_group(rng: Generator) -> dict[str, Measures]:
    """I: 40 children with a third of their frames, against 80 with all."""
    regions, groups = rng.permutation(116)[:FEWER_REGIONS], np.arange(120) < 40
    runs = [real_data.children("aal", False)[i][:, regions] for i in rng.permutation(200)[:120]]
    runs = [run[: len(run) // 3] if short else run for run, short in zip(runs, groups, strict=True)]
    outcomes = _all_measures([zscore(prewhiten(zscore(run))) for run in runs])
    return _rates(rng, outcomes, build_design(120, groups), real_data.networks("aal")[regions])


def siblings(rng: Generator) -> dict[str, Measures]:
    """I: the two halves of a child's run as twins; 30 such families against 50."""
    families = np.repeat(np.arange(80), 2)
    design = build_design(160, (rng.permutation(80) < 30)[families])
    networks = real_data.networks("aal")
    ignored = _rates(rng, _twins()[:1], design, networks)["direct"]
    return _rates(rng, _twins(), design, networks, families) | {"families ignored": ignored}


def lagged_short_group(rng: Generator) -> dict[str, Measures]:
    """I, simulated as the real data are band-passed: a VAR with 60 frames against 180."""
    effect, psi = var_network(rng, 20)
    runs = sample_var(rng, effect, psi, 60, 40) + sample_var(rng, effect, psi, 180, 80)
    fit = MixedEffectVAR(variance_components=None, stretches=None).fit(
        [zscore(run) for run in runs]
    )
    return _rates(
        rng, [direct_values(fit)], build_design(120, np.arange(120) < 40), np.arange(20) % 4
    )


def network_shift(rng: Generator) -> dict[str, Measures]:
    """J: two groups of 50 differ by 0.01 on each of the 64 edges between two of five networks."""
    effect, spread = sparse_network(rng, 40)
    networks = np.arange(40) // 8
    shift = 0.01 * mirror(np.outer(networks == 0, networks == 1).astype(float))
    subjects = [
        s for e in (effect + shift, effect) for s in sample_network(rng, e, spread, 120, 50)
    ]
    found = _test(rng, _direct(subjects), build_design(100, np.arange(100) < 50), networks)
    shifted = (found.networks["source"] == 0) & (found.networks["target"] == 1)
    return {
        "default": {
            "network_power": found.networks["significant"][shifted].any(),
            "edge_power": found.edges["significant"].any(),
            "fwer": found.networks["significant"][~shifted].any(),
        }
    }


#: The nulls of scenario I that need the real data.
REAL_NULLS: dict[str, Callable[[Generator], dict[str, Measures]]] = {
    "I: 25 against 175": small_group,
    "I: site-dependent": by_site,
    "I: noisier": noisy_group,
    "I: a third of the frames": short_group,
    "I: siblings": siblings,
    "I: skewed covariate": skewed_covariate,
    "I: joint test": joint_term,
}


def _direct(subjects: list[Floats], clusters: Ints | None = None) -> SubjectValues:
    return direct_values(
        MixedEffectGGM(variance_components=None, stretches=None).fit(subjects, clusters=clusters)
    )


def _all_measures(subjects: list[Floats], clusters: Ints | None = None) -> list[SubjectValues]:
    companions = (companion_values(as_cohort(subjects), m) for m in ("correlation", "tangent"))
    return [_direct(subjects, clusters), *companions]


# The common fit sees no label, so one serves for every draw of labels.
@cache
def _children() -> list[SubjectValues]:
    return _all_measures(real_data.children("aal"))


@cache
def _abide() -> list[SubjectValues]:
    return _all_measures(real_data.abide()[0])


@cache
def _twins() -> list[SubjectValues]:
    runs = [
        zscore(half) for run in real_data.children("aal")[:80] for half in np.array_split(run, 2)
    ]
    return _all_measures(runs, np.repeat(np.arange(80), 2))


def _test(
    rng: Generator,
    outcome: SubjectValues,
    design: Design,
    networks: np.ndarray,
    clusters: Ints | None = None,
) -> Contrast:
    seed, first = int(rng.integers(2**31)), design.group_name if len(design.levels) > 1 else None
    testing = Testing(
        n_permutations=DRAWS,
        seed=seed,
        networks=networks,
        clusters=clusters,
        terms=first and [first],
    )
    return run_contrasts(outcome, design, testing=testing)[0]


def _rates(
    rng: Generator,
    outcomes: list[SubjectValues],
    design: Design,
    networks: np.ndarray,
    clusters: Ints | None = None,
) -> dict[str, Measures]:
    """For each measure, whether each level reported anything."""
    rates = {}
    for outcome in outcomes:
        found = _test(rng, outcome, design, networks, clusters)
        tables = (found.edges, found.networks, found.nodes, found.components)
        p = [found.edges["p_holm"], *(table["p_perm"] for table in tables), found.overall]
        rates[outcome.measure] = {
            level: np.any(own <= ALPHA) for level, own in zip(LEVELS, p, strict=True)
        } | {"type_1": np.mean(found.edges["p"][found.edges["p_holm"].notna()] < ALPHA)}
    return rates
