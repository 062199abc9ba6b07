"""Hold released conveniences around today's code, which the product itself does not call."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bids_dhlmm._arrays import Floats, Ints
from bids_dhlmm.compare.inference._regression import LinearModel, LinearTest
from bids_dhlmm.compare.inference._resampling import verdicts
from bids_dhlmm.io.find._index import Index
from bids_dhlmm.io.read._participants import ParticipantsTable, read_people
from bids_dhlmm.io.write import _fingerprint
from bids_dhlmm.pipeline._resources import _fitting
from bids_dhlmm.settings import Cleaning
from bids_dhlmm.signal._confounds import reasons_to_censor
from bids_dhlmm.stats._debias import Scores, _Projections, _Tally
from bids_dhlmm.stats._kernels import (
    FAILED,
    N_NUMBERS,
    N_VECTORS,
    OUTCOME,
    advance_projections,
    factor_rows,
    fold_losses,
)
from bids_dhlmm.stats._limits import memory_mb
from bids_dhlmm.stats._proxy import Reweighted


def check_size(
    model: str, n_subjects: int, n_regions: int, total_frames: int, n_threads: int, limit_mb: float
) -> float:
    """Return the MB that a fit needs with nothing on disk, or refuse it and say what would fit."""

    def need(subjects: int, regions: int) -> float:
        return memory_mb(model, subjects, regions, total_frames * subjects // n_subjects, n_threads)

    return _fitting(model, n_subjects, n_regions, limit_mb, need)


class SandwichRegression:
    """Regress ``values`` (n, outcomes) on ``design`` at once, for tests of any contrast."""

    def __init__(
        self,
        values: Floats,
        design: Floats,
        groups: Ints,
        weights: Floats | None = None,
        clusters: Ints | None = None,
    ) -> None:
        self._model = LinearModel(design, weights, clusters)
        self._values = self._model.weighted(values)
        self._groups = np.unique(groups, return_inverse=True)[1]
        self.coef = self._model.solver @ self._values

    def contrast(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the estimate of ``weights @ coef``, its standard error and its df."""
        return LinearTest(self._model, weights, self._groups).single(self._values)

    def joint(self, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """Test all rows of ``weights`` at once: F, its second df and p."""
        return LinearTest(self._model, weights, self._groups).joint(self._values)[:3]


def read_participants(
    path: Path,
    participants: Sequence[str],
    columns: Sequence[str],
    categorical: Collection[str] = (),
) -> pd.DataFrame:
    """Return ``columns`` for ``participants``, with NaN where the table has no value or no row.

    A column of numbers is numeric unless it is listed in ``categorical``.
    """
    return ParticipantsTable(path, [], participants).read(columns, categorical)


def has_column(path: Path, name: str) -> bool:
    return read_people(path).find(name) is not None


def project_and_score(
    reweighted: Reweighted,
    gram: Floats,
    coef: Floats,
    columns: Ints,
    starts: Floats,
    factors: Floats,
    strengths: Floats,
    tol: float,
) -> Scores:
    """Fit each column's κ̂ to all subjects at once, and score the residuals of ``coef``."""
    tally = _Tally(reweighted.grams, reweighted.weights, columns)
    projections = _Projections(tally, starts, factors, strengths, tol)
    projections.advance(reweighted, gram.astype(reweighted.cross.dtype))
    tally.add_residuals(reweighted, coef)
    return tally.scores(projections.coefs, projections.failures)


def search_path(
    training: Floats,
    gradients: Floats,
    grams: Floats,
    rhs: Floats,
    penalties: Floats,
    positive: bool,
    threshold: float,
    patience: int,
    best_coefs: Floats,
) -> int:
    """Return the row of ``penalties`` with the least loss, and put its fits in ``best_coefs``."""
    best, least, coefs = 0, np.inf, np.zeros_like(rhs)
    for step, penalty in enumerate(penalties):
        loss = fold_losses(training, gradients, grams, rhs, penalty, positive, threshold, coefs)
        if loss < least - threshold:
            best, least, best_coefs[:] = step, loss, coefs
        elif step - best >= patience:
            break
    return best


def factor_update(
    design: Floats,
    cross: Floats,
    columns: Ints,
    changes: Floats,
    factors: Floats,
    response_factors: Floats,
) -> None:
    """Do what ``factor_rows`` does, on a ``design`` of columns × subjects × columns."""
    factors[:] = design[columns].swapaxes(0, 1)
    factor_rows(cross, columns, changes, factors, response_factors)


def project_columns(
    design: Floats,
    corrections: Floats,
    gram: Floats,
    columns: Ints,
    weights: Floats,
    factors: Floats,
    strengths: Floats,
    tol: float,
    projections: Floats,
    information: Floats,
    first: int = 0,
) -> int:
    """Run ``advance_projections`` on all subjects at once, and return how many did not converge."""
    vectors = np.zeros((len(columns), N_VECTORS, len(gram)), gram.dtype)
    numbers, lassos = np.zeros((len(columns), N_NUMBERS)), (columns, weights, factors, strengths)
    arrays = (projections, information, vectors, numbers)
    advance_projections(design, corrections, first, True, True, gram, *lassos, tol, *arrays)
    return int(np.sum(numbers[:, OUTCOME] == FAILED))


def code_version(*modules: str) -> str:
    return _fingerprint.code_version()


def func_files(root: Path, subjects: Sequence[str] = ()) -> Iterator[Path]:
    return iter(Index(root, subjects, ".").files)


def select(
    root: Path,
    files: Sequence[Path],
    subjects: Sequence[str],
    queries: Sequence[dict[str, Any]],
    database_dir: Path | None,
) -> list[set[Path]]:
    index = Index(root, subjects, ".", database_dir, [key for query in queries for key in query])
    index.keep()
    return [index.select(query) & set(files) for query in queries]


def query(
    root: Path,
    files: Sequence[Path],
    subjects: Sequence[str],
    filters: dict[str, Any],
    database_dir: Path | None,
) -> set[Path]:
    return select(root, files, subjects, [filters], database_dir)[0]


def frames_to_keep(confounds: pd.DataFrame, settings: Cleaning) -> np.ndarray:
    """Say which frames have no reason to be censored."""
    return ~np.any(list(reasons_to_censor(confounds, settings).values()), axis=0)


def verdict(maxima: Sequence[Floats]) -> float:
    """Return one p-value for several tables, each an observed largest statistic and its draws."""
    return float(verdicts(maxima)[0])
