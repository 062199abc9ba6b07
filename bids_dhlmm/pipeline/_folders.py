"""Make sure that nothing is ever written among the inputs."""

from pathlib import Path

from bids_dhlmm.errors import UsageError
from bids_dhlmm.settings import Settings


def check_folders(settings: Settings, source: Path) -> None:
    """``source`` is the dataset that is read, which may be BIDS_DIR or another."""
    output = settings.study_dir or settings.output_dir
    scratch = {
        "work folder": settings.work_dir,
        "database folder": settings.selection.bids_database_dir,
    }
    for dataset in (settings.bids_dir, source):
        below_derivatives = any(parent == dataset / "derivatives" for parent in output.parents)
        if output.is_relative_to(dataset) and not below_derivatives:
            raise UsageError(
                f"The output folder {output} is, or is inside, the input {dataset}. Choose one "
                f"outside it, or {dataset / 'derivatives' / 'bids-dhlmm'}."
            )
        for what, folder in scratch.items():
            in_output = (
                folder and folder.is_relative_to(output) and not dataset.is_relative_to(output)
            )
            if folder and folder.is_relative_to(dataset) and not in_output:
                raise UsageError(
                    f"The {what} {folder} is, or is inside, the input {dataset}. Choose one "
                    "outside it."
                )
