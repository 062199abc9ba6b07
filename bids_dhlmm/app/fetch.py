"""The ``bids-dhlmm-fetch`` command: fill TemplateFlow's cache for use without a network."""

import sys
from collections.abc import Sequence

from bids_dhlmm.app._parser import Parser
from bids_dhlmm.errors import as_app_error
from bids_dhlmm.io.find._atlases import TEMPLATES, named_atlas


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(
        prog="bids-dhlmm-fetch", description="Fetch named atlases into TEMPLATEFLOW_HOME."
    )
    parser.add_argument("names", nargs="*", metavar="ATLAS", help="such as Schaefer200, or none")
    try:
        for name in parser.parse_args(argv).names:
            if name.lower() == "none":  # For a container's build, which may refuse an empty value.
                continue
            for template in TEMPLATES:
                print(named_atlas(name, template).image)
    except Exception as error:
        if not (known := as_app_error(error)):
            raise
        print(f"error: {known}", file=sys.stderr)
        return known.exit_code
    return 0
