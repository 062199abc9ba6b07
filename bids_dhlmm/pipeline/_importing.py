"""Cut one participant's share of the participant level into jobs that a helper can take."""

from pathlib import Path
from typing import Any

from bids_dhlmm.errors import AppError
from bids_dhlmm.io.find._runs import Run
from bids_dhlmm.io.read._timeseries import TimeSeries
from bids_dhlmm.report._participant import page_of, write_participant_page
from bids_dhlmm.settings import Cleaning
from bids_dhlmm.steps._history import BEFORE
from bids_dhlmm.steps._participant import clean_run, write_run

#: A series, and its sidecar.
Cleaned = tuple[TimeSeries, dict[str, Any]]


def import_runs(
    root: Path,
    cleaning: Cleaning,
    regions_in_rows: bool,
    with_page: bool,
    runs: list[tuple[Run, dict[str, Any], Cleaned | None]],
) -> list[Cleaned | AppError]:
    """Write the series, and while they are at hand the page that shows them.

    Each run comes with its origin, and with its clean series if that has been read already.
    """
    outcomes: list[Cleaned | AppError] = []
    written = {}
    for run, origin, known in runs:
        try:
            if known is None or BEFORE in known[1]:  # Reading ahead drew no raw carpet.
                known = clean_run(run, cleaning, regions_in_rows, origin, root / run.output)
            series, facts = known
        except AppError as error:
            outcomes.append(error)
            continue
        written[root / run.output] = series, write_run(root / run.output, series, facts)
        outcomes.append(written[root / run.output])
    if written and with_page:
        write_page(root, (runs[0][0].participant, []), written)
    return outcomes


def write_page(
    root: Path, whose: tuple[str, list[Any]], known: dict[Path, Cleaned] | None = None
) -> dict[Path, Cleaned]:
    """``whose`` is the participant, and their skipped runs. Returns the series that were read."""
    participant, skipped = whose
    page = root / page_of(participant)
    endings = ("timeseries", "stat-correlation_relmat", "stat-raw_relmat")
    series = sorted(f for end in endings for f in page.with_suffix("").rglob(f"*_{end}.tsv"))
    return write_participant_page(page, participant, series, skipped, known)


def discard_page(root: Path, whose: tuple[str, list[Any]]) -> dict[Path, Cleaned]:
    """Delete a page that is out of date. It is made again when pages are next wanted."""
    (root / page_of(whose[0])).unlink(missing_ok=True)
    return {}
