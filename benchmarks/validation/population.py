"""The population's own test, with uneven scans and without the global signal: scenario Y."""

from functools import cache, partial

import numpy as np

from benchmarks import real_data
from benchmarks.validation.measures import Measures
from bids_dhlmm import DoublyHighDimLMM, MixedEffectGGM, MixedEffectVAR
from bids_dhlmm._arrays import Floats
from bids_dhlmm.signal.serial import zscore

Generator = np.random.Generator
N_REGIONS = 20


def independent_regions(rng: Generator, lengths: list[int]) -> list[Floats]:
    """Make real scans with no edge: each region of a scan comes from another person's run."""
    people, regions = real_data.hcp_rest(), rng.permutation(68)[:N_REGIONS]
    scans = []
    for length in lengths:
        donors = rng.permutation(len(people))[:N_REGIONS]
        columns = [
            np.roll(people[donor][rng.integers(4)][:, region], rng.integers(1200))[:length]
            for donor, region in zip(donors, regions, strict=True)
        ]
        scans.append(zscore(np.column_stack(columns)))
    return scans


def _any_edge(scans: list[Floats], clusters: list[int] | None = None) -> dict[str, Measures]:
    whitened = [real_data.whitened(scan) for scan in scans]
    quick = {"stretches": None, "variance_components": None}
    fits = {
        "GGM": MixedEffectGGM(**quick).fit(whitened, clusters=clusters),
        "GGM, moderated": MixedEffectGGM(inference="moderated", **quick).fit(
            whitened, clusters=clusters
        ),
        "VAR": MixedEffectVAR(**quick).fit(scans, clusters=clusters),
    }
    return {name: {"fwer": fit.edges()["significant"].any()} for name, fit in fits.items()}


def few_long_scans(rng: Generator, short: int) -> dict[str, Measures]:
    """Fit 3 scans of 1,200 frames among 17 ``short`` ones. The LMM explains one region."""
    scans = independent_regions(rng, [1200] * 3 + [short] * 17)
    whitened = [real_data.whitened(scan)[1:] for scan in scans]
    rows, groups = np.vstack(whitened), np.repeat(range(20), list(map(len, whitened)))
    table = DoublyHighDimLMM().fit(rows[:, 1:], rows[:, 0], groups).summary()
    return _any_edge(scans) | {"LMM": {"fwer": table["significant"].any()}}


def one_large_family(rng: Generator) -> dict[str, Measures]:
    """Fit a family of 20 among 15 people without relatives."""
    return _any_edge(independent_regions(rng, [150] * 35), [0] * 20 + list(range(1, 16)))


def _signs(scans: list[Floats]) -> Floats:
    whitened = [real_data.whitened(scan) for scan in scans]
    edges = MixedEffectGGM(stretches=None, variance_components=None).fit(whitened).edges()
    return (np.sign(edges["effect"]) * edges["significant"]).to_numpy()


def _cohort(name: str) -> list[Floats]:
    if name == "hcp_rest":
        return [runs[0] for runs in real_data.hcp_rest()]
    return real_data.children(name, False)


@cache
def _untouched(name: str) -> Floats:
    return _signs(_cohort(name))


def mean_removed(rng: Generator, closeness: float) -> dict[str, Measures]:
    """Compare the significant edges, with their signs, with those of the untouched series."""
    results = {}
    for name in ("hcp_rest", "aal"):
        scans = [real_data.without_global_signal(rng, scan, closeness) for scan in _cohort(name)]
        before, after = _untouched(name), _signs(scans)
        shared = np.count_nonzero((before == after) & (before != 0))
        results[name] = {"dice": 2 * shared / (np.count_nonzero(before) + np.count_nonzero(after))}
    return results


def mean_removed_from_noise(rng: Generator, closeness: float) -> dict[str, Measures]:
    """Remove the mean of regions that have no edge."""
    scans = independent_regions(rng, [150] * 30)
    scans = [real_data.without_global_signal(rng, scan, closeness) for scan in scans]
    return {"GGM": {"fwer": _signs(scans).any()}}


CLOSENESS = (1.0, 0.99, 0.95)
NULLS = {
    **{f"Y: 3 long, 17 of {short}": partial(few_long_scans, short=short) for short in (60, 150)},
    "Y: one large family": one_large_family,
    **{f"Y: no edges, r = {r}": partial(mean_removed_from_noise, closeness=r) for r in CLOSENESS},
}
RESTORED = {f"Y: mean removed, r = {r}": partial(mean_removed, closeness=r) for r in CLOSENESS}
