"""Open an output folder of this or any earlier release."""

import warnings
from collections.abc import Collection, Sequence
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bids_dhlmm.compare.checks._planning import plan
from bids_dhlmm.individuals import IndividualNetworks, Norms
from bids_dhlmm.io.find._names import plain_label
from bids_dhlmm.io.text._mappings import read_json
from bids_dhlmm.io.text._tables import unguard
from bids_dhlmm.io.write._derivative import FORMAT_VERSION, OUTDATED
from bids_dhlmm.measures import ConnectomeMeasure, Connectomes
from bids_dhlmm.settings import MEASURES, MODELS, VARIANTS
from bids_dhlmm.stats._graph import as_graph
from bids_dhlmm.stats._inference import edge_names, labelled

if TYPE_CHECKING:
    import networkx

#: Columns of names, which stay text even if they look like numbers.
_NAMES = (
    *("source", "target", "Node", "region", "name", "network"),
    *("group", "contrast", "left_out", "visits", "feature"),
)
#: The keywords that differ from the entities in the file names.
_KEYWORDS = {"desc": "model", "ses": "session"}
#: Where a sidecar has the name in full, of which a file's name has only the letters and digits.
_FULL_NAMES = {"cohort": "Cohort", "contrast": "ContrastName", "occasion": "Occasion"}


def load_results(folder: str | Path, question: str | None = None) -> "Results":
    """Open what the ``group`` level wrote, in this or any earlier release.

    Parameters
    ----------
    folder : str or Path
        The output folder, or one of the folders under its ``previous/``.
    question : str, optional
        The name that was given to ``--question``.

    Returns
    -------
    Results

    Examples
    --------
    >>> import tempfile
    >>> import numpy as np
    >>> from bids_dhlmm import load_results
    >>> from bids_dhlmm.app.cli import main
    >>> data, out = tempfile.TemporaryDirectory(), tempfile.TemporaryDirectory()
    >>> for k, series in enumerate(np.random.default_rng(0).normal(size=(20, 50, 4))):
    ...     np.save(f"{data.name}/s{k}.npy", series)
    >>> main([data.name, out.name, "group", "--timeseries-pattern", "{participant}.npy"])
    0
    >>> results = load_results(out.name)
    >>> results.matrix("effect").shape, results.subjects().shape
    ((4, 4), (20, 6))
    >>> data.cleanup(), out.cleanup()
    (None, None)
    """
    return Results(Path(folder), question)


class Results:
    """Results give the tables of an output folder that ``load_results`` has opened.

    Where a folder holds several results, its methods choose by the keywords ``task``, ``atlas``,
    ``model``, ``cohort``, ``occasion`` and ``contrast``, and by any other column of ``files``.
    ``model`` is "ggm", "mevar", "correlation" or "tangent". Unless told otherwise they take a fit
    rather than a contrast, everyone rather than one group, and direct edges rather than others.

    Attributes
    ----------
    folder : Path
        The output folder.
    files : DataFrame
        A row per table: its ``kind``, what it is of, and its ``path``.
    """

    def __init__(self, folder: Path, question: str | None = None) -> None:
        self.folder, self._logs = folder, folder / "logs" / (question or "")
        candidates = (folder / "group" / (question or "")).glob("task-*")
        paths = sorted(p for p in candidates if p.suffix in (".tsv", ".npz"))
        named = sorted({p.parent.name for p in folder.glob("group/*/task-*.tsv")})
        if not paths and not named and (variants := sorted(folder.glob(f"{VARIANTS}/*/group"))):
            raise FileNotFoundError(
                f"{folder} has only variants' results. Give one variant's folder, such as "
                f"{variants[0].parent}."
            )
        if not paths and (question or named):
            raise FileNotFoundError(f"{folder} has no such results. Give question= one of {named}.")
        if not paths:
            raise FileNotFoundError(
                f"{folder} has no results in group/. Give the OUTPUT_DIR of a group command."
            )
        if (description := folder / "dataset_description.json").exists() and (
            read_json(description).get("OutputFormatVersion", 1) > FORMAT_VERSION
        ):
            raise ValueError(f"{folder} was written by a later release. Upgrade bids-dhlmm.")
        if (self._logs / OUTDATED).exists():
            changed = read_json(self._logs / OUTDATED)["Changed"]
            warnings.warn(f"These results in {folder} are out of date. {changed}", stacklevel=3)
        columns = pd.DataFrame(
            columns=["kind", "task", "atlas", "model", "cohort", "contrast", "occasion"]
        )
        self.files = pd.concat([columns, pd.DataFrame(map(_about, paths))]).fillna("")

    @cached_property
    def settings(self) -> dict[str, Any]:
        """Return all settings of the last command. ``sidecar`` has those behind one table."""
        return read_json(self._logs / "settings.json")

    def edges(self, **choice: Any) -> pd.DataFrame:
        """Return the edge table of a fit or of a contrast."""
        return self.table("edges", **choice)

    def variability(self, **choice: Any) -> pd.DataFrame:
        """Return each edge's variance between people."""
        return self.table("variability", **choice)

    def summary(self, **choice: Any) -> pd.DataFrame:
        """Return a row per contrast and measure: its overall p-value and its counts of findings."""
        return self.table("summary", **choice)

    def table(self, kind: str, **choice: Any) -> pd.DataFrame:
        """Return any table, by the last word of its name, such as "networks" or "nodes"."""
        path = self._one(kind, choice)
        table, sidecar = _read(path), path.with_suffix(".json")
        if "source" not in table or kind == "variabilitytest" or not sidecar.exists():
            return table
        return labelled(table, read_json(sidecar)["Directed"])

    def sidecar(self, kind: str = "edges", **choice: Any) -> dict[str, Any]:
        """Return what a table's columns mean, and the settings and sources behind it."""
        return read_json(self._one(kind, choice).with_suffix(".json"))

    def matrix(self, statistic: str = "effect", **choice: Any) -> pd.DataFrame:
        """Return a matrix with targets in rows and sources in columns; NaN for a dropped region.

        ``statistic`` is "padj", "variability", "reliability", or a column of the edge table.
        """
        if statistic in ("padj", "variability", "reliability"):
            return _read_matrix(self._one("relmat", choice | {"stat": statistic}))
        edges, regions = self.edges(**choice), self.matrix("padj", **choice).index
        if statistic not in edges:
            raise ValueError(f"The edge table has no {statistic!r}; it has {list(edges)[2:]}.")
        values = np.full((len(regions),) * 2, np.nan)
        sources, targets = (regions.get_indexer(edges[end]) for end in ("source", "target"))
        if not self.sidecar(**choice)["Directed"]:
            values[sources, targets] = edges[statistic]
        values[targets, sources] = edges[statistic]
        return pd.DataFrame(values, regions, list(regions))

    def subjects(self, **choice: Any) -> pd.DataFrame:
        """Return subjects × edges: each one's own estimates, in the order of the edge table."""
        path = self._values_file(choice)
        if "_cohort-" in path.name:
            warnings.warn(
                "These values come from one group's own fit. Do not pool them with another's.",
                stacklevel=2,
            )
        with np.load(path) as stored:
            if "values" not in stored:
                warnings.warn(
                    "Release 0.1.0 wrote only pseudo-values, which scale with the length of the "
                    "scan. To relate them to anything, run the analysis again.",
                    stacklevel=2,
                )
            values, names = stored["values" if "values" in stored else "effects"], stored["regions"]
            edges = edge_names(names, directed=values.shape[1] == len(names) ** 2)
            return pd.DataFrame(values, _rows(stored), edges)

    def subject_weights(self, **choice: Any) -> pd.Series:
        """Return the weight of each row of ``subjects``, with mean 1. Pseudo-values all have 1."""
        with np.load(self._values_file(choice)) as stored:
            return pd.Series(stored.get("weights", 1.0), _rows(stored), name="weight")

    def connectomes(
        self, measure: str = "direct", **choice: Any
    ) -> tuple[Connectomes, pd.DataFrame]:
        """Return the scans' values and their table, to ask something new with ``SecondLevel``.

        The table has the person, the occasion and the columns that the command used. Add others
        with ``table.join(people, on="participant_id")``, which keeps the index that matches its
        rows to the values.
        """
        choice |= {} if measure == "direct" else {"model": measure}
        stored = self.files.query("kind in ('subjects', 'values') and cohort == ''")["model"]
        if not stored.isin(MODELS if measure == "direct" else [measure]).any():
            raise ValueError(
                f"{self.folder} has no values of everyone for the measure {measure!r}. Run the "
                f"command again with --measure {measure}; it reuses the fits."
            )
        path, frame = self._values_file(choice), self.subjects(**choice)
        table = frame.index.to_frame(index=False)
        if (listing := path.with_name(f"{path.name.rpartition('_')[0]}_scans.tsv")).exists():
            about = read_json(listing.with_suffix(".json"))
            table = _read(listing, about["Categorical"]).set_index("scan")
            for name, levels in about.get("Order", {}).items():
                table[name] = pd.Categorical(table[name], levels, ordered=True)
        else:  # Earlier releases wrote no such table.
            table.index = pd.Index(table.astype(str).agg("_".join, axis=1), name="scan")
        with np.load(path) as arrays:
            regions, keys = arrays["regions"].tolist(), arrays.get("keys")
            gaps = arrays["reversal_gaps"].astype(float) if "reversal_gaps" in arrays else None
            weights = arrays.get("weights", np.ones(len(frame)))
            others = {name: arrays.get(name) for name in ("pooled", "frames", "present")}
        directed = frame.shape[1] == len(regions) ** 2
        return Connectomes(
            frame.to_numpy(), weights, regions, directed, measure, table.index, keys, gaps, **others
        ), table

    def measure(self, kind: str = "direct", **choice: Any) -> ConnectomeMeasure:
        """Return the command's own fitted measure, which values new scans as it valued its own.

        Give it series like those that the command was given; or if those were images, like those
        that it wrote. They may have all the atlas's regions, including any that it dropped.
        """
        if kind not in (*MEASURES, *MODELS):
            raise ValueError(f"kind must be one of {[*MEASURES, *MODELS]}, not {kind!r}.")
        stored = self.files.loc[self.files["kind"] == "measure", "model"]
        if stored.empty:
            raise ValueError(
                f"{self.folder} holds no fitted measure, which releases up to 0.3.0 did not store. "
                "Run the same command again with this release."
            )
        if not stored.isin(MODELS if kind == "direct" else [kind]).any():
            flag = "--model" if kind in MODELS else "--measure"
            raise ValueError(
                f"{self.folder} has no measure {kind!r}. Run the command again with {flag} {kind}."
            )
        choice |= {} if kind == "direct" else {"model": kind}
        return ConnectomeMeasure.load(self._one("measure", choice))

    def individual_networks(self, **choice: Any) -> IndividualNetworks:
        """Return what ``--individual`` fitted. It takes new series as ``measure`` does."""
        return IndividualNetworks.load(self._model_file("individual", choice))

    def norms(self, **choice: Any) -> Norms:
        """Return what ``--norm`` fitted. It takes new series as ``measure`` does."""
        return Norms.load(self._model_file("norm", choice))

    def plan(
        self,
        people: Sequence[int] | int | None = None,
        minutes: Sequence[float] | float | None = None,
        tr: float | None = None,
        **choice: Any,
    ) -> pd.DataFrame:
        """Return the difference between two groups that a new study of such people could detect.

        Parameters
        ----------
        people : int or list of int, optional
            The size of each group.
        minutes : float or list of float, optional
            Each person's usable scanning.
        tr : float, optional
            This study's repetition time in seconds, if the command did not know it.
        **choice
            The task, the atlas or the model, where there are several.

        Returns
        -------
        DataFrame
            By ``measure``, ``level``, ``people`` and ``minutes``: the typical edge's or pair of
            networks' ``sd`` and ``reliability``, and the difference that is ``detectable`` with
            80% power after correction. ``extrapolation`` is the scan's length over this study's.
        """
        if not (self.files["kind"] == "planbasis").any():
            raise ValueError(
                f"{self.folder} has nothing to plan from: its scans were too short, or it is from "
                "a release up to 0.3.0. For the latter, run the same command again."
            )
        model = choice.pop("model", None)
        basis = self.table("planbasis", **choice)
        if model is not None and (basis := basis[basis["model"] == model]).empty:
            raise ValueError(f"{self.folder} has no plan with model={model!r}.")
        if tr is not None:
            if not tr > 0:
                raise ValueError(f"tr must be a time in seconds, not {tr!r}.")
            basis = basis.assign(minutes=basis["frames"] * tr / 60)
        if minutes is not None and basis["minutes"].isna().any():
            raise ValueError(
                f"The repetition time behind {self.folder} is not known, so neither are its "
                "minutes. Give tr= in seconds; or leave out minutes, for a plan by frames."
            )
        return plan(basis, people, minutes)

    def to_networkx(self, significant_only: bool = True, **choice: Any) -> "networkx.Graph":
        """Return the significant edges, each with its columns, and its effect as ``weight``."""
        edges = self.edges(**choice)
        regions = pd.unique(edges[["source", "target"]].to_numpy().ravel())
        return as_graph(edges, regions, self.sidecar(**choice)["Directed"], significant_only)

    def _model_file(self, flag: str, choice: dict[str, Any]) -> Path:
        if not (self.files["model"] == flag).any():
            raise ValueError(f"{self.folder} has no such model. Run the command with --{flag}.")
        return self._one("model", choice | {"model": flag})

    def _values_file(self, choice: dict[str, Any]) -> Path:
        return self._one("values" if choice.get("model") in MEASURES[1:] else "subjects", choice)

    def _one(self, kind: str, choice: dict[str, Any]) -> Path:
        rows = self.files[self.files["kind"] == kind]
        if rows.empty:
            kinds = sorted(set(self.files["kind"]))
            needs = (
                " It needs --atlas-labels with a column 'network'."
                if kind.endswith("networks")
                else ""
            )
            raise ValueError(f"{self.folder} has no table {kind!r}, only {kinds}.{needs}")
        for key, wanted in choice.items():
            if wanted is None:
                continue
            if key not in rows:
                raise TypeError(f"Nothing here has a {key!r}. Choose by {list(rows)}.")
            if not (matches := _matching(rows, key, str(wanted))).any():
                there = sorted(set(rows[key]) - {""})
                raise ValueError(
                    f"{self.folder} has no such {kind} with {key}={wanted!r}; there are {there}."
                )
            rows = rows[matches]
        for key, usual in (
            ("contrast", [""]),
            ("occasion", [""]),
            ("cohort", [""]),
            ("model", MODELS),
            ("model", ["graph"]),
        ):
            rows = rows[rows[key].isin(usual)] if rows[key].isin(usual).any() else rows
        if len(rows) > 1:
            options = {key: sorted(set(rows[key])) for key in rows.columns.drop("path")}
            open_ = " and ".join(f"{key} from {v}" for key, v in options.items() if len(v) > 1)
            raise ValueError(f"{self.folder} has several such tables. Choose {open_}.")
        return rows["path"].iloc[0]


def _about(path: Path) -> dict[str, Any]:
    *pairs, kind = path.stem.split("_")
    entities = (pair.partition("-") for pair in pairs)
    return {_KEYWORDS.get(k, k): value for k, _, value in entities} | {"kind": kind, "path": path}


def _matching(rows: pd.DataFrame, key: str, wanted: str) -> pd.Series:
    """Match by the label in the file's name, or by the name that it was made from."""
    if key not in _FULL_NAMES:
        return rows[key] == wanted
    names = rows["path"].map(lambda p: read_json(p.with_suffix(".json")).get(_FULL_NAMES[key]))
    for matches in (names == wanted, rows[key] == wanted):
        if matches.any():
            return matches
    return names.isna() & (rows[key] == plain_label(wanted))  # Release 0.1.0 named no contrast.


def _read(path: Path, words: Collection[str] = ()) -> pd.DataFrame:
    columns = list(map(unguard, pd.read_csv(path, sep="\t", nrows=0).columns))
    names = [name for name in columns if name in (*_NAMES, *words)]
    table = pd.read_csv(
        path,
        sep="\t",
        header=0,
        names=columns,
        dtype=dict.fromkeys(names, str),
        keep_default_na=False,
        na_values="n/a",
    )
    for name, column in table.items():
        if name in names or pd.api.types.infer_dtype(column) == "string":
            table[name] = column.map(unguard, na_action="ignore")
    return table


def _read_matrix(path: Path) -> pd.DataFrame:
    table = _read(path)
    regions = pd.Index(table.iloc[:, 0])
    return pd.DataFrame(table.iloc[:, 1:].to_numpy(dtype=float), regions, list(regions))


def _rows(stored: Any) -> pd.Index:
    keys = [key for key in ("participant_id", "condition") if key in stored]
    return pd.DataFrame({key: stored[key] for key in keys}).set_index(keys).index
