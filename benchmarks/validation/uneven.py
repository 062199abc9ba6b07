"""Comparisons in uneven cohorts, at every level and for every measure: scenarios H, I and J."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import real_data
from benchmarks.validation.measures import ALPHA, Measures
from bids_dhlmm import ConnectomeMeasure, Connectomes, MixedEffectGGM, MixedEffectVAR, SecondLevel
from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.compare._comparison import Contrast
from bids_dhlmm.signal.serial import prewhiten, zscore
from bids_dhlmm.simulate.cohorts import (
    mirror,
    sample_network,
    sample_var,
    sparse_network,
    var_network,
)
from bids_dhlmm.stats._inference import edge_values, holm

Generator = np.random.Generator
DRAWS = 399
#: The regions drawn for a null that needs a fit of its own each time.
FEWER_REGIONS = 60
LEVELS = ("holm", "fdr", "edges", "networks", "regions", "components", "whole", "pattern")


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
    outcome = _direct([zscore(run) for run in subjects])
    edges = SecondLevel("group + site", n_permutations=0).fit(outcome, people).test("group").edges()
    return {
        "default": {
            "bias": edges.effect[differing].mean(),
            "type_1": np.mean(edges.p[differing] < ALPHA),
            "fwer": edges.significant.any(),
        }
    }


def small_group(rng: Generator) -> dict[str, Measures]:
    """I: 25 of the children against the other 175."""
    design = grouped(rng.permutation(200) < 25)
    return null_rates(rng, children(), design, real_data.networks("aal"))


def one_sided(rng: Generator, direction: str, sizes: tuple[int, int]) -> dict[str, Measures]:
    """I: a one-sided test, where the skew of a small group's values no longer cancels."""
    chosen = rng.permutation(200)[: sum(sizes)]
    outcomes, design = [values[chosen] for values in children()], grouped(np.repeat([0, 1], sizes))
    return null_rates(rng, outcomes, design, real_data.networks("aal"), direction=direction)


def by_site(rng: Generator) -> dict[str, Measures]:
    """I: six real sites, with labels whose odds depend on the site; adjusted for site and age."""
    _, people, networks = real_data.abide()
    sites = pd.factorize(people["SITE_ID"])[0]
    groups = rng.random(len(people)) < rng.permutation(np.linspace(0.1, 0.8, 6))[sites]
    design = grouped(groups, **people[["SITE_ID", "AGE_AT_SCAN"]])
    return null_rates(rng, abide_values(), design, networks)


def skewed_covariate(rng: Generator) -> dict[str, Measures]:
    """I: the slope of real head motion, which has a long tail, shuffled between those subjects."""
    _, people, networks = real_data.abide()
    table = people[["SITE_ID"]].assign(motion=rng.permutation(people["func_mean_fd"]))
    return null_rates(rng, abide_values(), table, networks, term="motion")


def joint_term(rng: Generator) -> dict[str, Measures]:
    """I: the joint test of four made-up sites, of 15 to 110 children."""
    table = pd.DataFrame({"site": rng.permutation(np.repeat(list("abcd"), [15, 25, 50, 110]))})
    return null_rates(rng, children(), table, real_data.networks("aal"))


def noisy_group(rng: Generator) -> dict[str, Measures]:
    """I: 25 with 2.2 times the SD of 100 others: twice one child's values less another's."""
    chosen, others = np.split(rng.permutation(200)[:150], [125])
    groups = np.arange(125) < 25

    def noisier(outcome: Connectomes) -> Connectomes:
        values = outcome.data[chosen]
        values[groups] = 2 * values[groups] - outcome.data[others]
        return replace(outcome[chosen], data=values)

    outcomes = [noisier(outcome) for outcome in children()]
    return null_rates(rng, outcomes, grouped(groups), real_data.networks("aal"))


def short_group(rng: Generator) -> dict[str, Measures]:
    """I: 40 children with a third of their frames, against 80 with all."""
    regions, groups = rng.permutation(116)[:FEWER_REGIONS], np.arange(120) < 40
    runs = [real_data.children("aal", False)[i][:, regions] for i in rng.permutation(200)[:120]]
    runs = [run[: len(run) // 3] if short else run for run, short in zip(runs, groups, strict=True)]
    outcomes = all_measures([zscore(prewhiten(zscore(run))) for run in runs])
    return null_rates(rng, outcomes, grouped(groups), real_data.networks("aal")[regions])


def mover(rng: Generator, within: bool, count: int = 24) -> dict[str, Measures]:
    """I: one scan has a tenth of the frames, and a motion that is extreme or three SDs out."""
    people = np.repeat(rng.permutation(40)[:count], 1 + within)
    runs = rng.permuted(np.tile(range(4), (count, 1)), axis=1)[:, : 1 + within].ravel()
    table = pd.DataFrame({"motion": rng.normal(0.15, 0.04, len(people))})
    table.loc[0, "motion"] = rng.choice([0.3, 0.5, 1.5])
    outcomes = [
        values[4 * people + runs + 160 * (table.index == 0)] for values in _long_and_short()
    ]
    if within:
        table = table.assign(person=people)
    term = "within(motion)" if within else "motion"
    return null_rates(rng, outcomes, table, np.arange(68) % 34 // 5, term, term)


@cache
def _long_and_short() -> list[Connectomes]:
    runs = [run for four in real_data.hcp_rest() for run in four]
    scans = [real_data.whitened(run[:length]) for length in (1200, 120) for run in runs]
    return all_measures(scans, np.tile(np.repeat(range(40), 4), 2))


def siblings(rng: Generator) -> dict[str, Measures]:
    """I: the two halves of a child's run as twins; 30 such families against 50."""
    families = np.repeat(np.arange(80), 2)
    design = grouped((rng.permutation(80) < 30)[families])
    networks = real_data.networks("aal")
    ignored = null_rates(rng, twins()[:1], design, networks)["direct"]
    return null_rates(rng, twins(), design.assign(family=families), networks) | {
        "families ignored": ignored
    }


def lagged_short_group(rng: Generator) -> dict[str, Measures]:
    """I, simulated as the real data are band-passed: a VAR with 60 frames against 180."""
    effect, psi = var_network(rng, 20)
    runs = sample_var(rng, effect, psi, 60, 40) + sample_var(rng, effect, psi, 180, 80)
    measure = ConnectomeMeasure(model=MixedEffectVAR(variance_components=None, stretches=None))
    return null_rates(
        rng,
        [measure.fit_values([zscore(run) for run in runs])],
        grouped(np.arange(120) < 40),
        np.arange(20) % 4,
    )


def network_shift(rng: Generator) -> dict[str, Measures]:
    """J: two groups of 50 differ by 0.01 on each of the 64 edges between two of five networks."""
    effect, spread = sparse_network(rng, 40)
    networks = np.arange(40) // 8
    shift = 0.01 * mirror(np.outer(networks == 0, networks == 1).astype(float))
    subjects = [
        s for e in (effect + shift, effect) for s in sample_network(rng, e, spread, 120, 50)
    ]
    (contrast,) = first_contrasts(rng, [_direct(subjects)], grouped(np.arange(100) < 50), networks)
    shifted = (contrast.networks["source"] == 0) & (contrast.networks["target"] == 1)
    return {
        "default": {
            "network_power": contrast.networks["significant"][shifted].any(),
            "edge_power": contrast.edges["significant"].any(),
            "fwer": contrast.networks["significant"][~shifted].any(),
        }
    }


#: The nulls of scenario I that need the real data.
REAL_NULLS: dict[str, Callable[[Generator], dict[str, Measures]]] = {
    **{
        f"I: {direction} in {sizes[0]} than in {sizes[1]}": partial(
            one_sided, direction=direction, sizes=sizes
        )
        for direction in ("higher", "lower")
        for sizes in ((5, 5), (10, 60))
    },
    "I: 25 against 175": small_group,
    "I: site-dependent": by_site,
    "I: noisier": noisy_group,
    "I: a third of the frames": short_group,
    "I: siblings": siblings,
    "I: skewed covariate": skewed_covariate,
    "I: a mover, between people": partial(mover, within=False),
    "I: a mover, within people": partial(mover, within=True),
    "I: a mover among 8": partial(mover, within=False, count=8),
    "I: joint test": joint_term,
}


def _direct(subjects: list[Floats], clusters: Ints | None = None) -> Connectomes:
    model = MixedEffectGGM(variance_components=None, stretches=None)
    return ConnectomeMeasure(model=model).fit_values(subjects, clusters=clusters)


def all_measures(subjects: list[Floats], clusters: Ints | None = None) -> list[Connectomes]:
    companions = (ConnectomeMeasure(m).fit_values(subjects) for m in ("correlation", "tangent"))
    return [_direct(subjects, clusters), *companions]


# The common fit sees no label, so one serves for every draw of labels.
@cache
def children() -> list[Connectomes]:
    return all_measures(real_data.children("aal"))


@cache
def abide_values() -> list[Connectomes]:
    return all_measures(real_data.abide()[0])


@cache
def twins() -> list[Connectomes]:
    runs = [
        zscore(half) for run in real_data.children("aal")[:80] for half in np.array_split(run, 2)
    ]
    return all_measures(runs, np.repeat(np.arange(80), 2))


def first_contrasts(
    rng: Generator,
    outcomes: list[Connectomes],
    table: pd.DataFrame,
    networks: np.ndarray,
    formula: str | None = None,
    term: str | None = None,
    direction: str | None = None,
) -> list[Contrast]:
    """Each measure's test of a ``term``, by default of the first column, adjusted for the others.

    The columns ``person`` and ``family`` are what they say.
    """
    columns = [name for name in table if name not in ("person", "family")]
    labels = (name if name in table else None for name in ("person", "family"))
    options = {"n_permutations": DRAWS, "random_state": int(rng.integers(2**31))}
    model = SecondLevel(formula or " + ".join(columns), *labels, networks, **options)
    model.set_params(direction=direction)
    model.fit(outcomes, table.reset_index(drop=True))
    # A factor's pairs would only cost time.
    return list(model._answer(model.design_.asked([term or columns[0]])[:1]).contrasts.values())


def null_rates(*arguments: Any, **options: Any) -> dict[str, Measures]:
    """For each measure of ``first_contrasts``, whether each level reported anything."""
    rates, findings = {}, []
    for contrast in first_contrasts(*arguments, **options):
        tables = (contrast.edges, contrast.networks, contrast.nodes, contrast.components)
        p = [
            contrast.edges["p_holm"],
            contrast.edges["p_fdr"],
            *(t["p_perm"] for t in tables),
            contrast.overall,
            contrast.pattern,
        ]
        rates[contrast.measure] = {
            level: np.any(level_p <= ALPHA)
            for level, level_p in zip(LEVELS, p, strict=True)
            if level != "pattern" or not np.isnan(level_p)
        } | {"type_1": np.mean(contrast.edges["p"][contrast.edges["p_holm"].notna()] < ALPHA)}
        rates[contrast.measure]["plain"] = holm(contrast.edges["p_plain"].to_numpy()).min() <= ALPHA
        rates[contrast.measure]["widened"] = contrast.noisy_scan is not None
        findings.append(any(rates[contrast.measure].get(level) for level in LEVELS))
    return rates | {"all measures": {"verdict": contrast.p_study <= ALPHA, "any": any(findings)}}


def grouped(groups: np.ndarray, **columns: Any) -> pd.DataFrame:
    return pd.DataFrame({"group": pd.Categorical(groups), **columns})
