"""Scenario U: studies that start from real people's matrices."""

import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.io import loadmat

from benchmarks import real_data
from benchmarks.validation.measures import ALPHA, Measures
from benchmarks.validation.uneven import DRAWS, Generator
from bids_dhlmm import (
    ConnectomeMeasure,
    Matrices,
    MixedEffectGGM,
    Norms,
    SecondLevel,
    graph_measures,
)
from bids_dhlmm._arrays import Floats
from bids_dhlmm.compare._unequal_frames import failing, imbalance

REGIONS = 80


def _matrices(runs: list[Floats], known: bool = True) -> Matrices:
    frames = list(map(len, runs)) if known else None
    return Matrices([np.corrcoef(run.T) for run in runs], frames=frames)


def _children(rng: Generator, shares: Floats) -> tuple[list[Floats], np.ndarray]:
    """Return some children's series, each cut to its share of the frames, and the networks."""
    everyone, regions = real_data.children("aal", False), rng.permutation(116)[:REGIONS]
    runs = [everyone[k][:, regions] for k in rng.permutation(200)[: len(shares)]]
    runs = [run[: round(share * len(run))] for run, share in zip(runs, shares, strict=True)]
    return runs, real_data.networks("aal")[regions]


def _model(rng: Generator, groups: np.ndarray, networks: np.ndarray | None) -> SecondLevel:
    options = {"n_permutations": DRAWS, "random_state": int(rng.integers(2**31))}
    table = pd.DataFrame({"group": pd.Categorical(groups)})
    return SecondLevel("group", networks=networks, **options).check(table)


def _says_yes(model: SecondLevel, values: object) -> bool:
    return bool(model.fit(values).test().summary()["p_study"][0] <= ALPHA)


def unequal_frames(
    rng: Generator, sizes: tuple[int, int], share: float | None
) -> dict[str, Measures]:
    """Give the first group a ``share`` of the frames; or with None, anyone from a third to all.

    ``reported`` is a false verdict that would be neither left out nor warned of.
    """
    groups = np.repeat([0, 1], sizes)
    shares = rng.uniform(1 / 3, 1, len(groups)) if share is None else np.where(groups, 1, share)
    runs, networks = _children(rng, shares)
    matrices, model = _matrices(runs), _model(rng, groups, networks)
    values = {
        kind: ConnectomeMeasure(kind).fit_values(matrices)
        for kind in ("direct", "correlation", "tangent")
    }
    values["graph"] = graph_measures(matrices, networks)
    size = imbalance(model.design_, model.design_.asked(), matrices.scan_frames)
    verdicts = {kind: _says_yes(model, of_kind) for kind, of_kind in values.items()}
    if share is None:
        unknown = ConnectomeMeasure().fit_values(_matrices(runs, known=False))
        verdicts["direct, frames unknown"] = _says_yes(model, unknown)
    return {
        kind: {"unguarded": yes, "reported": yes and not failing([kind], size)}
        for kind, yes in verdicts.items()
    }


@cache
def _streamlines() -> Floats:
    return np.moveaxis(loadmat(real_data.DATA / "lifespan" / "structural.mat")["sc"], 2, 0)


def structural(rng: Generator, sizes: tuple[int, int]) -> dict[str, Measures]:
    """Give real counts of streamlines, and their logarithms, labels that mean nothing."""
    counts = _streamlines()[rng.permutation(161)[: sum(sizes)]].astype(float)
    model, measure = _model(rng, np.repeat([0, 1], sizes), None), ConnectomeMeasure("raw")
    return {
        name: {"reported": _says_yes(model, measure.fit_values(Matrices(data, "raw")))}
        for name, data in (("counts", counts), ("logarithms", np.log1p(counts)))
    }


def norm(rng: Generator, controls: int, share: float) -> dict[str, Measures]:
    """Score 20 other children, who have a ``share`` of the controls' frames."""
    runs, networks = _children(rng, np.repeat([1, share], [controls, 20]))
    norms = Norms(networks=networks).fit(_matrices(runs[:controls]))
    with warnings.catch_warnings(action="ignore"):
        cases = norms.score(_matrices(runs[controls:])).people
    flagged = {name: cases[f"n_{name}"].gt(0).mean() for name in ("regions", "networks", "edges")}
    return {
        "default": {"person": cases["atypical"].mean(), "judged": cases["p"].notna().mean()}
        | flagged
    }


def same_network(rng: Generator) -> dict[str, Measures]:
    """Set the significant edges of 80 children's matrices beside those of their series."""
    runs = [real_data.children("aal", False)[k] for k in rng.permutation(200)[:80]]
    series = MixedEffectGGM(stretches=None).fit(runs).edges()["significant"]
    overlaps = {}
    for name, known in (("frames known", True), ("frames unknown", False)):
        edges = MixedEffectGGM().fit(_matrices(runs, known)).edges()["significant"]
        overlaps[name] = {"dice": 2 * (series & edges).sum() / (series.sum() + edges.sum())}
    return overlaps


NULLS = {
    **{
        f"U: 40 with {share:.0%} of the frames": partial(
            unequal_frames, sizes=(40, 80), share=share
        )
        for share in (0.82, 0.7, 0.63, 0.33)
    },
    "U: 10 against 60, any frames": partial(unequal_frames, sizes=(10, 60), share=None),
    "U: streamlines, 10 against 60": partial(structural, sizes=(10, 60)),
    "U: streamlines, 5 against 5": partial(structural, sizes=(5, 5)),
}
NORMS = {
    f"U: a norm of {count}, cases with {share:.0%}": partial(norm, controls=count, share=share)
    for count, share in ((12, 1.0), (60, 1.0), (60, 0.91), (60, 0.5))
}
