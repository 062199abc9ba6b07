"""Studies of the variability between people."""

from collections.abc import Callable
from functools import cache
from itertools import compress

import numpy as np
import pandas as pd
from scipy import linalg, stats

from benchmarks import real_data
from benchmarks.validation.measures import ALPHA, Measures
from bids_dhlmm import MixedEffectGGM, MixedEffectVAR
from bids_dhlmm._arrays import Floats
from bids_dhlmm.compare._comparison import Contrast
from bids_dhlmm.compare._variability import compare_variability
from bids_dhlmm.compare.designs._design import Design
from bids_dhlmm.compare.designs._terms import Model
from bids_dhlmm.compare.inference._testing import Testing
from bids_dhlmm.signal.serial import prewhiten, zscore
from bids_dhlmm.simulate import cohorts
from bids_dhlmm.stats._cohort import as_cohort
from bids_dhlmm.stats._inference import edge_indices, edge_values
from bids_dhlmm.stats._variability import measure_variability

Generator = np.random.Generator


def table_of(subjects: list[Floats], directed: bool = False) -> pd.DataFrame:
    """A fit's table of variability, which for the GGM needs none of its lassos."""
    if directed:
        return MixedEffectVAR().fit(subjects).variability()
    return measure_variability(MixedEffectGGM()._cut(as_cohort(subjects), None)).edges()


def score(table: pd.DataFrame, psi: Floats, directed: bool = False) -> Measures:
    """Against the true ψ (regions, regions), without a VAR's own lags."""
    sources, targets = edge_indices(len(psi), directed)
    table, psi = table[sources != targets], psi[targets, sources][sources != targets]
    varying, stands_out = psi > 0, table["stands_out"].to_numpy()
    measures = {}
    if varying.any():
        inside = (table["ci_low"] <= psi) & (psi <= table["ci_high"])
        measures["variance_ratio"] = table["variance"][varying].sum() / psi[varying].sum()
        measures["variance_coverage"] = inside[varying].mean()
    if not varying.all():
        measures["standout_type_1"] = np.mean(table["p"][~varying] < ALPHA)
        measures["standout_fdr"] = stands_out[~varying].sum() / max(stands_out.sum(), 1)
    if varying.any() and not varying.all():
        ranks = stats.mannwhitneyu(table["variance"][varying], table["variance"][~varying])
        measures["variance_auc"] = ranks.statistic / varying.sum() / (~varying).sum()
        measures["standout_power"] = stands_out[varying].mean()
    return measures


def simulated(
    rng: Generator,
    simulate: Callable[[Generator], cohorts.SimulatedCohort],
    serial: bool = False,
    directed: bool = False,
) -> dict[str, Measures]:
    subjects, _, psi = simulate(rng)
    subjects = [prewhiten(series) for series in subjects] if serial else subjects
    return {"default": score(table_of(subjects, directed), psi, directed)}


def denoised(rng: Generator) -> dict[str, Measures]:
    """Scenario E's identical subjects, each with 26 real confounds regressed out."""
    confounds = _confounds()
    subjects, _, psi = cohorts.fmri_like_cohort(rng, n_frames=len(confounds[0]), identical=True)
    bases = (confounds[k] for k in rng.integers(len(confounds), size=len(subjects)))
    cleaned = [series - q @ (q.T @ series) for series, q in zip(subjects, bases, strict=True)]
    table = table_of([zscore(prewhiten(zscore(series))) for series in cleaned])
    return {"default": score(table, psi) | {"reliability": table["reliability"].mean()}}


def strong_differences(rng: Generator, share: float) -> dict[str, Measures]:
    """G: each subject's covariance is ``share`` of a real child's and the rest the cohort's."""
    children = [real_data.children("aal", False)[i] for i in rng.permutation(200)[:80]]
    child_covariances = np.array([np.cov(run.T) for run in children])
    covariances = share * child_covariances + (1 - share) * child_covariances.mean(axis=0)
    precisions = np.linalg.inv(covariances)
    coefs = -precisions / np.einsum("ijj->ij", precisions)[:, :, None]
    psi = edge_values((coefs + coefs.mT) / 2, False).var(axis=0, ddof=1)
    # Rows with exactly a subject's covariance give the values of an endless scan.
    roots = [linalg.cholesky(covariance) for covariance in covariances]
    endless = [[np.vstack([root, -root])] * 2 for root in roots]
    subjects = [
        prewhiten(cohorts.band_passed_series(rng, precision, 156)) for precision in precisions
    ]
    table = table_of(subjects)
    paper = MixedEffectGGM(variance_components="blocked", stretches=None).fit(subjects).edges()
    return {
        "default": {
            "long_run_ratio": table["variance"].sum() / table_of(endless)["variance"].sum(),
            "variance_ratio": table["variance"].sum() / psi.sum(),
            "psi_ratio": paper["heterogeneity"].sum() / psi.sum(),
        }
    }


def groups_alike(
    rng: Generator, design: str, sizes: tuple[int, int] = (25, 175)
) -> dict[str, Measures]:
    """The test of groups' variability, on real subjects whose labels mean nothing."""
    covariates, networks = None, real_data.networks("aal")
    if design == "sites":
        subjects, people, networks = real_data.abide()
        odds = rng.permutation(np.linspace(0.1, 0.8, 6))[pd.factorize(people["SITE_ID"])[0]]
        groups, covariates = rng.random(len(odds)) < odds, people[["SITE_ID", "AGE_AT_SCAN"]]
    else:
        ranks = rng.permutation(200)
        groups = ranks[ranks < sum(sizes)] < (sizes[0] if design == "small" else 70)
        subjects = list(compress(real_data.children("aal"), ranks < sum(sizes)))
        if design == "short":
            runs = zip(real_data.children("aal", False), groups, subjects, strict=True)
            subjects = [
                zscore(prewhiten(zscore(run[:78]))) if cut else whole for run, cut, whole in runs
            ]
    people = pd.DataFrame(covariates).assign(group=groups)
    built = Design(Model(group="group", covariates=tuple(people)[:-1]), people)
    first = built.asked()[0]
    contrast = Contrast(first.name, first.kind, "", pd.DataFrame(), hypothesis=first)
    stretches = MixedEffectGGM()._cut(as_cohort(subjects), None)
    testing = Testing(networks=networks)
    table = compare_variability(stretches, "auto", built, testing, [contrast])[1][0].variability
    return {
        "default": {"whole": table["significant"][0], "networks": table["significant"][1:].any()}
    }


@cache
def _confounds() -> list[Floats]:
    """An orthonormal basis of each real run's constant, 24 motion terms and two tissue signals."""
    bases = []
    for file in sorted((real_data.DATA / "ds000030").rglob("*confounds_*.tsv")):
        table = pd.read_csv(file, sep="\t").filter(regex="^(trans|rot)_|^(csf|white_matter)$")
        assert table.shape[1] == 26, file
        bases.append(np.linalg.qr(table.bfill().assign(constant=1.0).to_numpy())[0])
    return [basis for basis in bases if len(basis) == len(bases[0])]
