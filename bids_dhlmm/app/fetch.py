"""The ``bids-dhlmm-fetch`` command: fill TemplateFlow's cache for use without a network."""

import sys
from collections.abc import Sequence

from bids_dhlmm.app._parser import Parser
from bids_dhlmm.errors import AppError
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
    except AppError as error:
        print(f"error: {error}", file=sys.stderr)
        return error.exit_code
    return 0
