"""Gather the group and the covariates of the participants in an analysis."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from bids_dhlmm.compare.design import Design, build_design
from bids_dhlmm.errors import BadData, NoInput
from bids_dhlmm.io.participants import has_column, is_motion, read_participants
from bids_dhlmm.settings import Question

#: Numbers with no more values than this may well be codes for categories.
FEW_LEVELS = 6


class Phenotypes:
    """The columns that a question needs. Mean framewise displacement may come from the runs."""

    def __init__(
        self, question: Question, folders: Sequence[Path], participants: Sequence[str]
    ) -> None:
        self.question = question
        usual = (folder / "participants.tsv" for folder in folders)
        self.path = question.participants_file or next(
            (path for path in usual if path.exists()), None
        )
        #: The covariates that the runs supply.
        self.motion = [
            name
            for name in question.covariates
            if is_motion(name) and not (self.path and has_column(self.path, name))
        ]
        group = [question.group_by] if question.group_by else []
        columns = [name for name in (*group, *question.covariates) if name not in self.motion]
        self.table = pd.DataFrame(index=list(participants))
        if columns and self.path is None:
            raise NoInput(
                f"{folders[0]} has no participants.tsv to take {columns} from. Give "
                "--participants-file."
            )
        if columns and self.path:
            self.table = read_participants(
                self.path, participants, columns, [*group, *question.categorical]
            )
        for name, column in self.table.select_dtypes("number").items():
            if 2 < column.nunique() <= FEW_LEVELS and (column.dropna() % 1 == 0).all():
                warnings.warn(
                    f"Covariate {name!r} has {column.nunique()} whole-number values and is taken "
                    f"as a quantity. If they are codes, add --categorical {name}.",
                    stacklevel=2,
                )

    def lacking(self, participant: str) -> list[str]:
        """The columns in which a participant has no value."""
        return [name for name in self.table if pd.isna(self.table.at[participant, name])]

    def group_of(self, participant: str) -> str | None:
        return (
            self.table.at[participant, self.question.group_by] if self.question.group_by else None
        )

    def design(
        self, participants: Sequence[str], motion: Sequence[float] | None = None
    ) -> tuple[Design, dict[str, str]]:
        """The design, and each covariate's kind. Without ``motion``, that covariate is left out."""
        table = self.table.loc[list(participants)]
        table = table.assign(**{name: motion for name in self.motion if motion is not None})
        covariates = table[[name for name in self.question.covariates if name in table]]
        groups = table[self.question.group_by] if self.question.group_by else None
        # A paired change is wanted where motion did not change, not at its mean change.
        uncentred = self.motion if self.question.paired else ()
        try:
            design = build_design(len(table), groups, covariates, uncentred)
        except ValueError as error:
            raise BadData(f"{self.path or 'Mean framewise displacement'}: {error}") from None
        return design, {
            name: "numeric" if name in design.slopes else "categorical" for name in covariates
        }
