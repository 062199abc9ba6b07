"""The ``bids-dhlmm`` command."""

import logging
import sys
from collections.abc import Sequence

from bids_dhlmm.app import _environment as environment
from bids_dhlmm.app._messages import reporting
from bids_dhlmm.app._parser import parse_settings
from bids_dhlmm.errors import as_app_error
from bids_dhlmm.pipeline._folders import check_folders

log = logging.getLogger(__name__)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the app, and return its exit code."""
    settings = parse_settings(sys.argv[1:] if argv is None else argv)
    with reporting(settings.execution.verbose) as cautions, environment.prompt_exit():
        try:
            check_folders(settings, settings.selection.derivatives or settings.bids_dir)
            environment.prepare(settings)
            # Only now: the numerical libraries read the environment as they load.
            from bids_dhlmm.pipeline._run import run

            return run(settings, cautions)
        except Exception as error:
            if (known := as_app_error(error)) is None:
                raise
            log.error("%s", known)
            return known.exit_code
