"""The meaning of every column in the group tables."""

from collections.abc import Iterable

MEANINGS = {
    "source": "One region of the pair; in a VAR, the one that comes first.",
    "target": "The other region; in a VAR, the one predicted.",
    "effect": (
        "The de-biased population effect between z-scored series, or the contrast's estimate."
    ),
    "se": "Standard error, from the differences between subjects.",
    "t": "The effect over its standard error.",
    "df": "Degrees of freedom of t; inf stands for the normal distribution.",
    "F": "Welch-type statistic for any difference between the groups.",
    "df1": "Numerator degrees of freedom of F.",
    "df2": "Denominator degrees of freedom of F.",
    "p": "Uncorrected p-value; two-sided for t.",
    "p_holm": "p adjusted by Holm's method over this table's edges, without a VAR's own lags.",
    "p_fdr": "p adjusted by Benjamini and Hochberg's method over the same edges.",
    "ci_low": "Lower end of the uncorrected 1 − alpha confidence interval.",
    "ci_high": "Upper end of the uncorrected 1 − alpha confidence interval.",
    "significant": "Whether the p-value, adjusted by the chosen correction, is at most alpha.",
    "heterogeneity": "ψ, the variance of the effect between subjects. It comes with no test, and "
    "among strongly correlated regions it is too small.",
    "Node": "The region. One that was dropped keeps its place, as n/a.",
    "included": "Whether it was used in the fit.",
    "network": "The region's network, where known.",
    **{axis: f"The region's {axis} coordinate in mm, where known." for axis in "xyz"},
    "degree": "Number of significant edges.",
    "in_degree": "Number of significant edges to this region.",
    "out_degree": "Number of significant edges from this region.",
    "own_lag": "The region's effect on itself one frame later.",
    "strength": "Sum of the absolute significant effects; in a VAR, of those on this region.",
    "total_heterogeneity": "Sum of ψ over the region's edges; in a VAR, over those to it.",
    "noise_variance": "σ², the variance that the region's regression leaves unexplained.",
    "noise_floored": (
        "Whether σ² fell to its floor, so that the region's variance components are unreliable."
    ),
    "level": "What the row is about: a run, a subject or a region.",
    "name": "The run's file, the subject, or the region.",
    "reason": "Why it was not used.",
    "participant_id": "The subject.",
    "group": "The subject's group, if groups are compared.",
    "frames": "Frames acquired; for a subject, over the runs used.",
    "frames_kept": "Frames that were not censored.",
    "model": "The model that the row holds for.",
}


def describe_columns(columns: Iterable[str]) -> dict[str, dict[str, str]]:
    return {column: {"Description": MEANINGS[column]} for column in columns}
