"""Keep each participant's list of the files that gave no series up to date."""

from collections import defaultdict
from collections.abc import Sequence

import pandas as pd

from bids_dhlmm.io.find._listings import Listed, listing_of, read_listing
from bids_dhlmm.io.find._runs import NOT_CHOSEN, Run, Skipped
from bids_dhlmm.io.write._derivative import Derivative
from bids_dhlmm.io.write._tables import write_table


def write_listings(output: Derivative, runs: Sequence[Run], skipped: Sequence[Skipped]) -> set[str]:
    """Write the lists, and return whose have changed. Rows of other jobs' files stay."""
    rows: dict[str, list[Listed]] = {run.participant: [] for run in runs}
    of_other_jobs = defaultdict(set)
    for skip in skipped:
        if skip.reason.startswith(NOT_CHOSEN):
            of_other_jobs[skip.participant].add(output.uri(skip.path))
        else:
            rows.setdefault(skip.participant, []).append(listed(output, skip))
    changed = set()
    for participant, listing in rows.items():
        path = listing_of(output.root, participant)
        earlier = read_listing(path)
        listing = sorted(
            [*listing, *(row for row in earlier if row.name in of_other_jobs[participant])]
        )
        if listing == earlier:
            continue
        changed.add(participant)
        if listing:
            write_table(path, pd.DataFrame(listing))
        else:
            path.unlink(missing_ok=True)
    return changed


def listed(output: Derivative, skipped: Skipped) -> Listed:
    return Listed(output.uri(skipped.path), output.portable(skipped.reason), skipped.exit_code)
