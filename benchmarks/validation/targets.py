"""What the defaults have to achieve."""

import pandas as pd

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


def check_targets(summary: pd.DataFrame) -> pd.DataFrame:
    """The default's result for each target, and whether it is ``met``."""
    table = pd.DataFrame(TARGETS, columns=["study", "measure", "side", "bound"]).assign(
        method="default"
    )
    table = table.merge(summary.reset_index())
    size = table["mean"].abs().round(9)
    return table.assign(
        met=(size >= table["bound"]).where(table["side"] == "≥", size <= table["bound"])
    )
