"""Define every column of the group tables."""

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
    "p": "Uncorrected p-value; two-sided for t, unless the sidecar's Alternative says otherwise. "
    "Beside p_plain, it is that of the moderated test.",
    "p_holm": "p adjusted by Holm's method over this table's edges, without a VAR's own lags.",
    "p_fdr": "p adjusted by Benjamini and Hochberg's method over the same edges.",
    "ci_low": "Lower end of the uncorrected 1 − alpha confidence interval.",
    "ci_high": "Upper end of the uncorrected 1 − alpha confidence interval.",
    "significant": "Whether the p-value, adjusted by the chosen correction, is at most alpha.",
    "heterogeneity": "ψ, the variance of the effect between subjects. By default it is the "
    "variability. The blocked and the paper's estimates can be far too large or too small.",
    "heterogeneity_low": "Lower end of its 1 − alpha interval, if it is the variability.",
    "heterogeneity_high": "Upper end of its 1 − alpha interval, if it is the variability.",
    "effect_size": "The standardised effect. The entry EffectSize says of which kind.",
    "effect_size_low": "Lower end of its uncorrected 1 − alpha interval.",
    "effect_size_high": "Upper end of its uncorrected 1 − alpha interval.",
    "p_reversal": "Uncorrected p-value for differing from the same effect with time reversed.",
    "directional": "Whether it is significant, and differs from reversed time in the same "
    "direction under the same correction. Measurement noise alone does not make an edge so.",
    "Node": "The region. One that was dropped keeps its place, as n/a.",
    "included": "Whether it was used in the fit.",
    "network": "The region's network, where known.",
    **{axis: f"The region's {axis} coordinate in mm, where known." for axis in "xyz"},
    "degree": "Number of significant edges.",
    "in_degree": "Number of significant edges to this region.",
    "out_degree": "Number of significant edges from this region.",
    "own_lag": "The region's effect on itself one frame later.",
    "own_lag_se": "Its standard error.",
    "own_lag_ci_low": "Lower end of its uncorrected 1 − alpha interval.",
    "own_lag_ci_high": "Upper end of its uncorrected 1 − alpha interval.",
    "own_lag_p": "Its uncorrected p-value.",
    "own_lag_p_holm": "That p adjusted by Holm's method over the regions.",
    "strength": "Sum of the absolute significant effects; in a VAR, of those on this region.",
    "total_heterogeneity": "Sum of ψ over the region's edges; in a VAR, over those to it.",
    "noise_variance": "σ², the variance that the region's regression leaves unexplained.",
    "noise_floored": (
        "Whether σ² fell to its floor, so that it is unreliable, as is a blocked or paper's ψ."
    ),
    "level": "What the row is about: a run, a subject or a region.",
    "name": "The run's file, the subject, or the region.",
    "reason": "Why it was not used.",
    "participant_id": "The subject.",
    "group": "The subject's group, if groups are compared.",
    "frames": "Frames acquired; for a subject, over the runs used.",
    "frames_kept": "Frames that were not censored.",
    "model": "The model that the row holds for.",
    "contrast": "The contrast's name.",
    "measure": "direct, correlation or tangent.",
    "p_plain": "Uncorrected p-value from the edge's own t or F, without moderation.",
    "p_perm": "p corrected over this table by resampling: the family-wise error rate.",
    "detectable": "The true effect that had 80% power to pass Holm's correction over this table. "
    "For a joint test, the gap between two levels.",
    "component": "The number of the connected component, largest first; n/a for an edge in none.",
    "n_edges": "Number of edges.",
    "n_regions": "Number of regions.",
    "variance": "The variance of the edge between people, on the scale of the effect.",
    "variance_se": "Standard error of that variance.",
    "variance_per_edge": "The variance between people, averaged over these edges.",
    "reliability": "The share of the variance of subjects' values that is between people.",
    "stands_out": "Whether it varies more than the typical edge: p_fdr is at most alpha.",
    "z": "The statistic, in SDs above the mean of the draws.",
}
_RESAMPLED = {
    "p": "Uncorrected p-value, by resampling.",
    "significant": "Whether p_perm is at most alpha.",
}
_NETWORKS = {
    "source": "One network of the pair; in a VAR, that of the sources.",
    "target": "The other network; in a VAR, that of the targets.",
}
_VARIANCES = {
    "p": "Uncorrected p-value for varying more than the typical edge.",
    "p_fdr": "p adjusted by Benjamini and Hochberg's method, without a VAR's own lags.",
}
_SUMS = _VARIANCES | {"variance": "The variance between people, summed over these edges."}
#: By kind of table: the columns that are its own, or that mean something else there.
_BY_TABLE = {
    "nodes": _RESAMPLED | {"Node": "The region, whose edges are tested together."},
    "components": _RESAMPLED,
    "variability": _VARIANCES,
    "variabilitynodes": _SUMS | {"Node": "The region."},
    "variabilitynetworks": _SUMS | _NETWORKS,
    "variabilitytest": _NETWORKS
    | {
        "effect": "The groups' difference in the variance between people, averaged over edges.",
        "p": "Uncorrected p-value. The row 'all', the whole connectome, is a family of its own.",
        "stretches": "What the variability was measured between: sessions, runs or parts.",
    },
    "scantime": {
        "sessions": "The number of sessions that a person's values are averaged over.",
        "frames": "Usable frames in each session.",
        "minutes": "The same in minutes, if all runs have one known repetition time.",
        "reliability": "The reliability that a typical edge would have.",
    },
    "networks": _RESAMPLED
    | _NETWORKS
    | {
        "effect": "The contrast's estimate for the mean of these edges.",
        "p_shift": "Uncorrected p-value for a shift of the edges' mean.",
        "p_any": "Uncorrected p-value for changes of the edges in any directions.",
        "p": "p-value for the stronger of those two signs, not corrected over pairs of networks.",
    },
    "leading": {
        "finding": "An edge, or a pair of networks, that is among the contrast's strongest.",
        "participant_id": "The person; n/a for the model's mean.",
        "group": "The levels of the term's other factors, if it has any.",
        "at": "The level, or the number, along which it is drawn.",
        "value": "The value, with the model's other terms at their average.",
        "band_low": "The lower edge of a band that covers the whole curve at 1 − alpha.",
        "band_high": "That band's upper edge.",
    },
    "summary": {
        "n": "Number of subjects.",
        "p_overall": "p-value for any difference anywhere in the connectome, by resampling.",
        "n_edges": "Edges that are significant by the chosen correction, Holm or FDR.",
        "n_edges_perm": "Edges whose p_perm is at most alpha.",
        "n_networks": "Significant pairs of networks.",
        "n_nodes": "Significant regions.",
        "n_components": "Significant connected components.",
        "n_features": "Significant graph measures, or regions by one of them.",
        "detectable": "The median over edges of the effect that had 80% power to be found.",
        "model": "What the contrast's files have after desc-.",
        "alternative": "two-sided; or higher or lower, if every p but p_overall is one-sided.",
        "p_pattern": "The p-value of the pattern over all edges; n/a for tangent values "
        "and for a VAR.",
        "p_study": "The verdict: whether anything differs, over all of this question's measures "
        "and levels. A pair of a factor's levels has the factor's.",
        "n_complete": "People who have all the occasions that it compares; or for a pair of "
        "groups, those who are in either.",
        "p_contrast": "Like p_study, but for this contrast alone, even if it is one of a factor's "
        "pairs.",
        "p_contrast_holm": "p_contrast, corrected by Holm over the pairs of its factor.",
        "p_smallest": "The smallest p that resampling could give with so few people or draws.",
        "positive": "What a positive estimate means; n/a for a joint test, which has no direction.",
    },
}


def describe_columns(columns: Iterable[str], kind: str = "") -> dict[str, dict[str, str]]:
    meanings = MEANINGS | _BY_TABLE.get(kind, {})
    return {column: {"Description": meanings[column]} for column in columns}
