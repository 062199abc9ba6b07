"""What the defaults have to achieve."""

from collections.abc import Iterable, Sequence

import pandas as pd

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
from benchmarks.validation.uneven import LEVELS, REAL_NULLS
from bids_dhlmm.settings import GRAPH_FAMILIES

#: Study, measure, "≥" or "≤", and bound; "±" bounds the size.
TARGETS = [
    ("A", "reject_6", "≥", 0.93),
    ("A", "type_1", "≤", 0.065),
    ("A", "coverage", "≥", 0.92),
    ("B small", "fwer", "≤", 0.07),
    ("B small", "power", "≥", 0.24),
    ("B large", "fwer", "≤", 0.07),
    ("B large", "power", "≥", 0.88),
    ("C", "type_1", "≤", 0.06),
    ("C", "fwer", "≤", 0.08),
    ("C", "coverage", "≥", 0.93),
    ("D", "coverage_true", "≥", 0.90),
    ("D", "coverage_varying_null", "≥", 0.90),
    ("E", "psi_per_node", "≤", 5),
    ("F", "type_1", "≤", 0.065),
    ("F", "coverage", "≥", 0.93),
    ("F", "own_bias", "±", 0.012),
    *((study, "own_bias", "±", 0.01) for study in fits.OWN_LAGS),
    *((study, "own_coverage", "≥", 0.92) for study in fits.OWN_LAGS),
]
COMPARISONS = (
    "25 against 75",
    "planted, 120 frames",
    "planted, 40 frames",
    "confounder",
    "three groups",
    "paired",
    "VAR groups",
    "real splits",
)
TARGETS += [
    (s, m, "≤", bound) for s in COMPARISONS for m, bound in (("type_1", 0.06), ("fwer", 0.08))
]
NULLS = (*REAL_NULLS, "I: VAR, a third of the frames")
OTHER_NULLS = (*small.REAL_NULLS, *visits.REAL_NULLS, *tasks.REAL_NULLS, *tasks.MANY_RUNS)
ALIKE = ("V: 25 against 175", "V: site-dependent", "V: half the frames", *small.VARIABILITY)
VARYING = (
    "V: B large",
    "V: C",
    "V: D",
    "V: F",
    *(f"V: by edge, ridge {r}" for r in (3, 0.5, 0.02)),
)
STRONG = ("G, w = 0.3", "G, w = 0.7")
TARGETS += [
    *(
        (s, "variance_ratio", side, bound)
        for s in VARYING
        for side, bound in (("≥", 0.7), ("≤", 1.4))
    ),
    *((s, "variance_coverage", "≥", 0.88) for s in VARYING),
    ("V: by edge, ridge 0.02", "variance_auc", "≥", 0.75),
    ("V: B large", "standout_power", "≥", 0.35),
    ("V: B large", "standout_fdr", "≤", 0.08),
    *((s, "standout_type_1", "≤", 0.06) for s in ("V: E", "V: E, denoised")),
    *(
        (s, "long_run_ratio", side, bound)
        for s in STRONG
        for side, bound in (("≥", 0.75), ("≤", 1.25))
    ),
    ("N: drop-out", "type_1", "≤", 0.065),
    ("N: drop-out", "power", "≥", 0.8),
    *((s, "fwer", "≤", 0.08) for s in small.POPULATIONS),
    *((s, m, "≤", 0.08) for s in small.VARIABILITY for m in ("whole", "networks")),
    *((s, "power", "≥", 0.8) for s in ("O: a change", "O: a change, rare")),
    ("P: no influence", "fwer", "≤", 0.08),
    ("P: ten influences", "power", "≥", 0.9),
    ("O: a change", "size_error", "±", 0.25),
    ("H", "bias", "±", 0.005),
    ("H", "type_1", "≤", 0.065),
]
NORM_FAMILIES = ("person", "regions", "networks", "edges")
#: Studies, measures, a side and a bound, which hold for every method.
GROUPED_TARGETS = [
    ((*sizes.NULLS, *sizes.REAL), ("size_coverage",), "≥", 0.9),
    ((*sizes.NULLS, *sizes.REAL), ("r_coverage",), "≥", 0.9),
    (sizes.NULLS, ("kept",), "±", 0.1),
    (["Q: in one of five sites"], ("that_site",), "≥", 0.8),
    (["Q: in all of five sites"], ("any_site",), "≤", 0.12),
    (sizes.PLANS, ("sd_edges", "sd_networks"), "≥", 0.85),
    (sizes.PLANS, ("sd_edges", "sd_networks"), "≤", 1.3),
    (norms.NULLS, NORM_FAMILIES, "≤", 0.08),
    (["Q: labelled by motion"], ("named",), "≥", 0.9),
    (reassurance.OTHER_SCANS, ("named",), "≥", 1.0),
    (["Q: chance alone"], ("size_coverage",), "≥", 0.9),
    (["S: a global signal"], ("person",), "≥", 0.8),
    (["S: stroke"], ("person",), "≥", 0.5),
    (graphs.NULLS, (*GRAPH_FAMILIES, "verdict"), "≤", 0.08),
    (population.NULLS, ("fwer",), "≤", 0.07),
    (population.RESTORED, ("dice",), "≥", 0.85),
    (curves.STUDIES, ("called_curved", "called_related"), "≤", 0.08),
    (curves.STUDIES, ("band_coverage",), "≥", 0.9),
    (matrices.NULLS, ("reported",), "≤", 0.08),
    (matrices.NORMS, NORM_FAMILIES, "≤", 0.08),
    (["U: the same network"], ("dice",), "≥", 0.9),
    (other_choices.VARIANT_NULLS, ("joint",), "≤", 0.07),
    (other_choices.REPLICATION_NULLS, ("replicated_pattern",), "≤", 0.07),
    (other_choices.REPLICATED, ("replicated_pattern",), "≥", 0.55),
    (graphs.PLANTED, ("modularity",), "≥", 0.8),
]
#: Of every null study, at every level and for every measure.
NULL_BOUND = 0.08
#: Moderated power is at least so many times the plain test's.
GAINS = {"K: shifted, 10 against 10": 1.8, "K: shifted, 10 against 100": 1.8, "L: sparse, 10": 2}


def check_targets(summary: pd.DataFrame) -> pd.DataFrame:
    """The result for each target, and whether it is ``met``. Of a null, the worst and any miss."""
    table = pd.DataFrame(TARGETS, columns=["study", "measure", "side", "bound"]).assign(
        method="default"
    )
    rows = summary.reset_index()
    nulls = rows[rows["study"].isin(NULLS + OTHER_NULLS) & rows["measure"].isin(LEVELS)]
    nulls = nulls[nulls["method"] != "families ignored"].assign(side="≤", bound=NULL_BOUND)
    worst = nulls.index.isin(nulls.groupby("study")["mean"].idxmax())
    shift = rows.query("study == 'J' and measure == 'network_power'")
    edges = rows.query("study == 'J' and measure == 'edge_power'")["mean"].to_numpy()
    powers = rows[rows["study"].isin(GAINS) & (rows["measure"] == "power")]
    plain = summary["mean"].xs("plain_power", level="measure").rename("plain")
    powers = powers.join(plain, on=["study", "method"])
    verdicts = rows[rows["study"].isin(NULLS + OTHER_NULLS) & (rows["measure"] == "verdict")]
    verdicts = verdicts.sort_values("mean")
    kept = rows[rows["study"].isin(tasks.KEPT) & (rows["measure"] == "verdict")]
    patterns = rows[rows["study"].isin(pattern.REAL) & (rows["measure"] == "pattern")]
    squares = rows[rows["study"].isin(pattern.REAL) & (rows["measure"] == "whole")]["mean"]
    varied = rows[rows["study"].isin(other_choices.VARIANT_EFFECTS)]
    joint, bonferroni = (varied[varied["measure"] == name] for name in ("joint", "bonferroni"))
    table = pd.concat(
        [
            table.merge(rows),
            nulls[worst | (nulls["mean"] > NULL_BOUND)],
            shift.assign(side="≥", bound=2 * edges),
            powers.assign(side="≥", bound=(powers["plain"] * powers["study"].map(GAINS)).round(3)),
            verdicts[verdicts["mean"] <= max(verdicts["mean"].min(), 0.0299)].assign(
                side="≥", bound=0.03
            ),
            verdicts[verdicts["mean"] >= min(verdicts["mean"].max(), 0.0701)].assign(
                side="≤", bound=0.07
            ),
            patterns.assign(side="≥", bound=2 * squares.to_numpy()),
            joint.assign(side="≥", bound=bonferroni["mean"].to_numpy() + 0.001),
            kept.assign(side="≥", bound=0.5),
            *(_worst(rows, *target) for target in GROUPED_TARGETS),
        ],
        ignore_index=True,
    )
    size = table["mean"].abs().round(9)
    return table.assign(
        met=(size >= table["bound"]).where(table["side"] == "≥", size <= table["bound"])
    )


def _worst(
    rows: pd.DataFrame, studies: Iterable[str], measures: Sequence[str], side: str, bound: float
) -> pd.DataFrame:
    """The result that has the least room, and any other that misses."""
    rows = rows[rows["study"].isin(list(studies)) & rows["measure"].isin(measures)]
    room = (rows["mean"].abs() - bound).round(9) * (1 if side == "≥" else -1)
    return rows[(room < 0) | (room.rank(method="first") == 1)].assign(side=side, bound=bound)
