"""Define the parameters and checks that the three estimators share."""

import warnings
from numbers import Integral, Real

import numpy as np
from joblib import cpu_count
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state

from bids_dhlmm._arrays import Floats
from bids_dhlmm.errors import BadData
from bids_dhlmm.stats._degrees_of_freedom import degrees_of_freedom, warn_if_uneven
from bids_dhlmm.stats._engine import Options
from bids_dhlmm.stats._limits import FEW_SUBJECTS, MIN_SUBJECTS
from bids_dhlmm.stats._parallel import Workers

#: Beyond this, removing a weight from a Gram matrix leaves too few correct digits.
MAX_A = 1e4


class MixedModel(BaseEstimator):
    """This base class has the parameters that all three estimators share and document."""

    _inferences: tuple[str, ...] = ("robust", "paper")
    _components: tuple[str, ...] = ("blocked", "paper", "none")

    def __init__(
        self,
        a: float | str = "adaptive",
        inference: str = "robust",
        variance_components: str | None = "blocked",
        n_jobs: int | None = 1,
        random_state: int | np.random.RandomState | None = 0,
        tol: float = 1e-6,
        verbose: bool = False,
    ) -> None:
        self.a = a
        self.inference = inference
        self.variance_components = variance_components
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.tol = tol
        self.verbose = verbose

    def _options(self) -> Options:
        number = isinstance(self.a, Real) and not isinstance(self.a, bool)
        if not (0 <= float(self.a) <= MAX_A if number else self.a in ("adaptive", "cv")):
            raise ValueError(
                f"a must be 'adaptive', 'cv' or a number from 0 to {MAX_A:g}, not {self.a!r}."
            )
        if self.inference not in self._inferences:
            raise ValueError(
                f"inference must be one of {list(self._inferences)}, not {self.inference!r}."
            )
        if self.variance_components not in (*self._components, None):
            raise ValueError(
                f"variance_components must be one of {list(self._components)} or None, "
                f"not {self.variance_components!r}."
            )
        if not (isinstance(self.tol, Real) and 0 < self.tol < 1):
            raise ValueError(f"tol must lie between 0 and 1, not {self.tol!r}.")
        inference = "paper" if self.inference == "paper" else "robust"
        return Options(self.a, inference, self.variance_components, float(self.tol))

    def _workers(self) -> Workers:
        return workers_from(self.n_jobs, self.verbose)

    def _seed(self) -> int:
        return seed_from(self.random_state)

    def _degrees_of_freedom(self, shares: Floats, n_tests: int) -> float:
        """Return them, given each independent person's or family's share of the information."""
        if self.inference == "paper":
            return np.inf
        df = degrees_of_freedom(shares, n_tests)
        warn_if_uneven(shares, df)
        return df


def workers_from(n_jobs: int | None, verbose: bool) -> Workers:
    # Not joblib's effective_n_jobs, which allows a worker process no threads of its own.
    count = 1 if n_jobs is None else n_jobs
    if not isinstance(count, Integral) or count == 0:
        raise ValueError(f"n_jobs must be a whole number other than 0, not {count!r}.")
    return Workers(int(count if count > 0 else max(cpu_count() + 1 + count, 1)), bool(verbose))


def seed_from(random_state: int | np.random.RandomState | None) -> int:
    if isinstance(random_state, Integral):
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31 - 1))


def check_subject_count(n_subjects: int, clustered: bool = False, advice: str = "") -> None:
    """Subjects, not frames, are the sample: refuse too few, and warn of few."""
    if n_subjects < MIN_SUBJECTS:
        raise BadData(
            f"At least {MIN_SUBJECTS} subjects are needed, but there are {n_subjects}: "
            "standard errors come from the differences between subjects."
        )
    if n_subjects < FEW_SUBJECTS:
        counting = " (a person's scans, or a family, count once)" if clustered else ""
        warnings.warn(
            f"Only {n_subjects} subjects{counting}: with fewer than {FEW_SUBJECTS}, power is low "
            f"and small p-values are approximate.{advice}",
            stacklevel=4,
        )


def warn_unconverged(failures: int) -> None:
    if failures:
        warnings.warn(
            f"{failures} lasso fits did not converge. Some columns may be nearly collinear: "
            "merge or remove them, or raise tol.",
            ConvergenceWarning,
            stacklevel=4,
        )
