"""Hold the parts of their documentation that the estimators share, so that each shows all of
its own.
"""

from textwrap import indent
from typing import TypeVar

_PARTS = {
    "parameters": """\
a : {"adaptive", "cv"} or float, default="adaptive"
    How much the fit allows for differences between subjects, for columns scaled to unit SD.
    "adaptive" sets it for each coefficient from a first, rough fit; "cv" chooses one constant by
    held-out prediction error; a number is that constant.
inference : {"robust", "paper", "moderated"}, default="robust"
    Centred, leverage-corrected standard errors with Student's t, or the paper's with the normal
    distribution. In a GGM or a VAR, "moderated" learns each edge's variance from all edges, which
    finds more in a small cohort.
variance_components : {"variability", "blocked", "paper"} or None
    How to estimate ``heterogeneity_``. "variability" is the default of a GGM or a VAR, and only
    theirs. The others are penalised moments, which are unreliable among correlated columns:
    "blocked" uses all subjects and tolerates serial correlation; "paper" splits the subjects in
    three and takes rows as independent.
n_jobs : int, default=1
    Threads; -1 uses every CPU allowed. The result does not depend on it.
random_state : int, RandomState or None, default=0
    Seeds the cross-validation folds.
tol : float, default=1e-6
    Relative tolerance of the lassos. A smaller one also keeps large fits in double precision.
verbose : bool, default=False
    Show progress.""",
    "stretches": """\
stretches : {"auto", "sessions", "runs", "parts"} or None, default="auto"
    What is repeated within a person, to tell variability from noise. "auto" takes the first of
    these that half the subjects have. None skips the variability.""",
    "attributes": """\
effect_, se_, pvalue_ : array of shape (p, p)
    Population effects in input units, their standard errors, and uncorrected p-values.
variability_, reliability_ : array of shape (p, p)
    Each edge's variance between people, and the share of a measured value's variance that is so.
stretches_, variability_note_ : str
    What the variability was measured between, and what it therefore includes.
subject_weights_ : array of shape (n,)
    Each subject's share of the information, with mean 1.
subject_effects_ : array of shape (n, p, p)
    Pseudo-values, whose mean is ``effect_``. To regress on, use ``subject_values()``.
heterogeneity_ : array of shape (p, p)
    The variance component ψ, which by default is ``variability_``.
noise_variance_, noise_floored_ : array of shape (p,)
    σ², and whether its estimate fell to the floor.
coef_, proxy_weights_ : array of shape (p, p)
    Each region's lasso coefficients, and its values of ``a``, one region to a row.
a_, df_ : float
    The value of ``a`` that all coefficients started from, and the tests' degrees of freedom.
regions_ : list
    The DataFrames' column names, or positions.""",
}

_Class = TypeVar("_Class", bound=type)


def fill_doc(cls: _Class) -> _Class:
    """Replace each ``%(name)s`` in a class's docstring."""
    if cls.__doc__:
        margin = (
            "    " if "\n    %(" in cls.__doc__ else ""
        )  # From Python 3.13, docstrings are dedented.
        cls.__doc__ %= {name: indent(text, margin).lstrip() for name, text in _PARTS.items()}
    return cls
