"""Write all analyses' tables, matrices and arrays, each with its sidecar."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bids_dhlmm.io.text._tables import unguard
from bids_dhlmm.io.write._archives import save_archive
from bids_dhlmm.io.write._atomic import write_json
from bids_dhlmm.io.write._glossary import describe_columns
from bids_dhlmm.io.write._tables import write_table
from bids_dhlmm.measures._kinds import KINDS
from bids_dhlmm.settings import GRAPH_FAMILIES
from bids_dhlmm.stats._inference import edge_matrix

#: A file's name, and the function that writes it to a path.
File = tuple[str, Callable[[Path], object]]


class Name(NamedTuple):
    """This is the name of a result's file, without its task and atlas."""

    kind: str
    #: The measure, as in ``KINDS``.
    desc: str = ""
    #: Whom or what it is of, such as ``contrast-age``; nothing for everyone.
    of: str = ""
    stat: str = ""

    def after(self, stem: str) -> str:
        """With no ``stem`` there is only one measure of edges, which is not named."""
        entities = [stem, self.of]
        if self.stat:
            entities.append(f"stat-{self.stat}")
        if self.desc and (stem or self.desc in GRAPH_FAMILIES):
            entities.append(f"desc-{self.desc}")
        return "_".join(filter(None, [*entities, self.kind]))


class Output(NamedTuple):
    name: Name
    suffix: str
    write: Callable[[Path], object]
    sidecar: dict[str, Any]
    #: For one person's file: its folder within the output's, and how its name begins.
    start: str = ""
    #: What it holds, if it is a table.
    rows: pd.DataFrame | None = None


class SharedTable(NamedTuple):
    """These rows go in a table that all models share, whose column ``model`` says whose each is."""

    kind: str
    rows: pd.DataFrame
    description: str
    meanings: dict[str, str] | None = None


def table(
    name: Name, rows: pd.DataFrame, sidecar: dict[str, Any], meanings: dict[str, str] | None = None
) -> Output:
    """``meanings`` describe the columns that the glossary does not."""
    meanings = meanings or {}
    columns = describe_columns([column for column in rows if column not in meanings], name.kind)
    columns |= {column: {"Description": meanings[column]} for column in rows if column in meanings}
    return Output(name, "tsv", partial(write_table, table=rows), columns | sidecar, rows=rows)


def arrays(name: Name, content: dict[str, Any], sidecar: dict[str, Any]) -> Output:
    return Output(name, "npz", partial(save_archive, **content), sidecar)


def edge_tables(
    name: Name, edges: pd.DataFrame, regions: pd.DataFrame, correction: str, sidecar: dict[str, Any]
) -> Iterator[Output]:
    """Yield an edge table, and its statistics as matrices."""
    yield table(name, edges, sidecar)
    columns = ("effect", "se", "t", "F", "p", "heterogeneity")
    statistics = {column: column for column in columns if column in edges}
    yield from matrices(name, edges, regions, statistics | {"padj": f"p_{correction}"}, sidecar)


def matrices(
    name: Name,
    edges: pd.DataFrame,
    regions: pd.DataFrame,
    statistics: dict[str, str],
    sidecar: dict[str, Any],
) -> Iterator[Output]:
    """``statistics`` maps what a file's name calls each matrix to its column of ``edges``.

    ``regions`` has the ``name`` of each of the atlas's, and whether it is ``included``.
    """
    for statistic, column in statistics.items():
        # Earlier releases had a variance component for scans too short to give the variability.
        if edges[column].isna().all() and column != "heterogeneity":
            continue
        meaning = describe_columns([column])[column]["Description"]
        layout = matrix_layout(meaning, name.desc == "mevar" and statistic != "padj")
        yield Output(
            name._replace(kind="relmat", stat=statistic),
            "tsv",
            partial(write_matrix, regions=regions, column=edges[column]),
            layout | sidecar,
        )


def matrix_layout(meaning: str, valid_diagonal: bool = False) -> dict[str, Any]:
    """Return what every matrix's sidecar says."""
    layout = {"Statistic": meaning, "ValidDiagonal": valid_diagonal, "StorageFormat": "Full"}
    return describe_columns(["Node"]) | layout


def files_of(
    outputs: Iterable[Output | SharedTable],
    stem: str = "",
    settings: dict[str, Any] | None = None,
    folder: Path | None = None,
    replaced: Collection[str] = (),
    root: Path = Path(),
) -> Iterator[File]:
    """Yield each output's file and sidecar. Those of a measure record the ``settings``.

    A shared table keeps the rows that it has in ``folder``, but for the ``replaced`` models'.
    A person's file is given with its whole path, under ``root``.
    """
    shared: dict[str, list[SharedTable]] = {}
    for output in outputs:
        if isinstance(output, SharedTable):
            shared.setdefault(output.kind, []).append(output)
        else:
            start = str(root / output.start) if output.start else stem
            yield from _with_sidecar(output, start, settings)
    for kind, parts in shared.items():
        earlier = None if folder is None else folder / f"{Name(kind).after(stem)}.tsv"
        rows = with_other_models([part.rows for part in parts], earlier, replaced)
        if len(rows):
            merged = table(
                Name(kind), rows, {"Description": parts[0].description}, parts[0].meanings
            )
            yield from _with_sidecar(merged, stem, None)


def with_other_models(
    parts: Sequence[pd.DataFrame], earlier: Path | None, replaced: Collection[str]
) -> pd.DataFrame:
    parts = [part.astype(object) for part in parts if len(part)]
    if earlier is not None:
        gone = {*replaced, *(model for part in parts for model in part["model"])}
        with suppress(FileNotFoundError, ValueError, KeyError):  # A damaged table is made anew.
            rows = pd.read_csv(earlier, sep="\t", dtype=str, keep_default_na=False).fillna("")
            parts = [
                rows[rows["model"].isin(KINDS.keys() - gone)].map(unguard),
                *parts,
            ]
    rows = pd.concat(parts) if parts else pd.DataFrame()
    if "model" not in rows:
        return rows
    order = {desc: k for k, desc in enumerate(KINDS)}
    return rows.sort_values("model", kind="stable", key=lambda models: models.map(order))


def _with_sidecar(output: Output, stem: str, settings: dict[str, Any] | None) -> Iterator[File]:
    name, sidecar = output.name.after(stem), output.sidecar
    # pybids refuses a whole dataset if a sidecar describes a column that is also its file's entity.
    entities = {pair.partition("-")[0] for pair in Path(name).name.split("_")[:-1]}
    sidecar = {key: value for key, value in sidecar.items() if key not in entities}
    if settings is not None and output.name.desc:
        sidecar = sidecar | {"Settings": settings}
    yield f"{name}.{output.suffix}", output.write
    yield f"{name}.json", partial(write_json, content=sidecar)


def write_matrix(path: Path, regions: pd.DataFrame, column: pd.Series) -> None:
    names, used = regions["name"], regions["name"][regions["included"]]
    values = edge_matrix(column, len(used), len(column) == len(used) ** 2)
    matrix = pd.DataFrame(values, used, used).reindex(index=names, columns=names)
    matrix.insert(0, "Node", list(names), allow_duplicates=True)
    write_table(path, matrix)
