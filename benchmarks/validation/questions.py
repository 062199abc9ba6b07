"""Which studies and measures answer each question of the validation."""

from typing import NamedTuple

from benchmarks.validation import (
    curves,
    fits,
    graphs,
    matrices,
    norms,
    other_choices,
    pattern,
    population,
    reassurance,
    sizes,
    small,
    tasks,
    visits,
)
from benchmarks.validation.targets import (
    ALIKE,
    COMPARISONS,
    NORM_FAMILIES,
    NULLS,
    OTHER_NULLS,
    STRONG,
    VARYING,
)
from benchmarks.validation.uneven import LEVELS
from bids_dhlmm.settings import GRAPH_FAMILIES

LABELS = {
    "type_1": "type I",
    "fwer": "FWER",
    "false_edges": "false edges",
    "power": "power",
    "reject_6": "power at β = 0.2",
    "reject_11": "type I at β₁₁",
    "cover_2": "coverage of β₂",
    "cover_6": "coverage of β₆",
    "coverage": "coverage",
    "coverage_true": "coverage, true edges",
    "coverage_varying_null": "coverage, varying nulls",
    "beta_error": "RMSE of β",
    "psi_error": "RMSE of ψ",
    "psi_ratio": "ψ̂ / ψ",
    "psi_mcc": "MCC",
    "psi_auc": "AUC",
    "psi_per_node": "non-zero ψ̂ a node",
    "noise_error": "error of σ²",
    "edge_correlation": "correlation along edges",
    "own_bias": "own-lag bias",
    "own_bias_varying": "bias where it varies",
    "own_coverage": "own-lag coverage",
    **{level: level for level in ("bias", *LEVELS)},
    "holm": "edges, Holm",
    "fdr": "edges, FDR",
    "verdict": "verdict",
    "any": "a finding in any table",
    "plain": "FWER, plain",
    "plain_power": "power, plain",
    "size_error": "relative error of the size",
    "network_power": "power, networks",
    "variance_ratio": "variance / ψ",
    "variance_coverage": "coverage",
    "variance_auc": "AUC",
    "standout_power": "power",
    "standout_fdr": "FDR",
    "standout_type_1": "type I",
    "long_run_ratio": "over its long-run value",
    "size_coverage": "coverage of sizes",
    "r_coverage": "coverage of r",
    "kept": "share of the leading size kept",
    "any_site": "any site is named",
    "that_site": "that site is named",
    "sd_edges": "predicted / real SD, edges",
    "sd_networks": "the same, networks",
    "graph": "whole graph",
    "plain_yes": "a plain yes",
    "holds": "said to hold",
    "named": "the cause is named",
    "dice": "Dice",
    "called_curved": "called curved",
    "called_related": "no relation called one",
    "band_coverage": "coverage of the band",
    "unguarded": "false verdict",
    "reported": "false, and not warned of",
    "judged": "cases judged",
    "uncorrected": "any variant, uncorrected",
    "bonferroni": "Bonferroni",
    "joint": "joint test",
    "all_variants": "in all variants",
    "replicated_pattern": "pattern",
    "anew": "tested anew",
    **{name: name for name in ("person", "warned", "modularity", *GRAPH_FAMILIES[1:])},
}
NOMINAL = {"type_1": 0.05, "fwer": 0.05, "psi_ratio": 1, "own_bias": 0, "own_bias_varying": 0}
NOMINAL |= {name: 0.95 for name in LABELS if "cover" in name} | {"reject_11": 0.05}
NOMINAL |= dict.fromkeys([*LEVELS, "verdict"], 0.05) | {"variance_ratio": 1, "long_run_ratio": 1}
NOMINAL |= dict.fromkeys(["called_curved", "called_related", "unguarded", "reported"], 0.05)
NOMINAL |= dict.fromkeys(["uncorrected", "bonferroni", "joint", "all_variants"], 0.05)
NOMINAL |= dict.fromkeys(["replicated_pattern", "anew"], 0.05)
NOMINAL |= dict.fromkeys(["person", *GRAPH_FAMILIES], 0.05) | {"sd_edges": 1, "sd_networks": 1}


class Question(NamedTuple):
    """A question is answered by one table and one figure."""

    studies: tuple[str, ...]
    measures: tuple[str, ...]
    #: A method is shown if it has this measure.
    needs: str
    #: The figure has only these measures, if there are any here.
    drawn: tuple[str, ...] = ()


_BY_EDGE = tuple(f"by edge, ridge {ridge}" for ridge in (3, 0.5, 0.02))
QUESTIONS = {
    "tests": Question(
        ("A", "B small", "B large", "C", "D", "F"),
        ("type_1", "fwer", "false_edges", "power", "coverage_true", "beta_error"),
        needs="type_1",
        drawn=("type_1", "fwer", "power", "coverage_true"),
    ),
    "components": Question(
        ("A", "B small", "B large", "D", "F", "C", *_BY_EDGE),
        ("psi_ratio", "psi_error", "psi_mcc", "psi_auc", "noise_error", "edge_correlation"),
        needs="psi_ratio",
        drawn=("psi_ratio", "psi_mcc", "psi_auc"),
    ),
    "lags": Question(
        ("F", *fits.OWN_LAGS), ("own_bias", "own_bias_varying", "own_coverage"), needs="own_bias"
    ),
    "constant": Question(("a = 1", "a = 10"), ("cover_2", "cover_6", "reject_11"), needs="cover_2"),
    "groups": Question(COMPARISONS, ("type_1", "fwer", "power"), needs="type_1"),
    "nulls": Question(NULLS, LEVELS, needs="whole"),
    "small": Question(tuple(small.REAL_NULLS), ("plain", *LEVELS), needs="whole", drawn=LEVELS),
    "moderation": Question(
        (*small.SHIFTED, *small.POPULATIONS),
        ("fwer", "plain", "power", "plain_power"),
        needs="power",
        drawn=("fwer", "power", "plain_power"),
    ),
    "visits": Question(tuple(visits.REAL_NULLS), LEVELS, needs="whole"),
    "tasks": Question((*tasks.REAL_NULLS, *tasks.MANY_RUNS, *tasks.KEPT), LEVELS, needs="whole"),
    "reversal": Question(
        ("P: no influence", "P: ten influences"), ("fwer", "false_edges", "power"), needs="fwer"
    ),
    "sizes": Question(
        (*sizes.NULLS, *sizes.REAL), ("size_coverage", "r_coverage", "kept"), needs="r_coverage"
    ),
    "sites": Question(tuple(sizes.SITES), ("any_site", "that_site"), needs="any_site"),
    "plans": Question(tuple(sizes.PLANS), ("sd_edges", "sd_networks"), needs="sd_edges"),
    "norms": Question(
        (*norms.NULLS, "S: a global signal", "S: stroke"),
        (*NORM_FAMILIES, "warned"),
        needs="person",
        drawn=NORM_FAMILIES,
    ),
    "graphs": Question(
        (*graphs.NULLS, *graphs.PLANTED),
        (*GRAPH_FAMILIES, "modularity", "verdict"),
        needs="graph",
        drawn=(*GRAPH_FAMILIES, "verdict"),
    ),
    "reassurance": Question(
        ("Q: labelled by motion", *reassurance.OTHER_SCANS, "Q: chance alone"),
        ("verdict", "plain_yes", "holds", "named", "size_coverage"),
        needs="holds",
        drawn=("verdict", "plain_yes", "holds"),
    ),
    "population": Question(tuple(population.NULLS), ("fwer",), needs="fwer"),
    "restored": Question(tuple(population.RESTORED), ("dice",), needs="dice"),
    "verdict": Question(NULLS + OTHER_NULLS, ("verdict", "any"), needs="verdict"),
    "variability": Question(
        VARYING,
        ("variance_ratio", "variance_coverage", "variance_auc", "standout_power", "standout_fdr"),
        needs="variance_ratio",
        drawn=("variance_ratio", "variance_coverage", "variance_auc"),
    ),
    "strong": Question(
        STRONG, ("long_run_ratio", "variance_ratio", "psi_ratio"), needs="psi_ratio"
    ),
    "alike": Question(ALIKE, ("whole", "networks"), needs="whole"),
    "pattern": Question(tuple(pattern.REAL), ("whole", "pattern"), needs="pattern"),
    "curves": Question(
        tuple(curves.STUDIES),
        ("called_curved", "called_related", "band_coverage"),
        needs="called_curved",
    ),
    "matrices": Question(tuple(matrices.NULLS), ("unguarded", "reported"), needs="reported"),
    "matrix_norms": Question(
        tuple(matrices.NORMS), (*NORM_FAMILIES, "judged"), needs="person", drawn=NORM_FAMILIES
    ),
    "matrix_network": Question(("U: the same network",), ("dice",), needs="dice"),
    "variants": Question(
        (*other_choices.VARIANT_NULLS, *other_choices.VARIANT_EFFECTS),
        ("uncorrected", "bonferroni", "joint", "all_variants"),
        needs="joint",
    ),
    "replication": Question(
        (*other_choices.REPLICATION_NULLS, *other_choices.REPLICATED),
        ("replicated_pattern", "anew"),
        needs="anew",
    ),
}
