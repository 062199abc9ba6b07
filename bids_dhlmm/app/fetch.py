"""The ``bids-dhlmm-fetch`` command downloads named atlases, or the tutorial's data."""

from collections.abc import Sequence

from bids_dhlmm._flags import absolute_path
from bids_dhlmm.app._messages import exit_code_of, reporting
from bids_dhlmm.app._parser import Parser
from bids_dhlmm.app._tutorial import ABIDE, fetch_tutorial
from bids_dhlmm.io.find._atlases import TEMPLATES, named_atlas


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(
        prog="bids-dhlmm-fetch",
        description="Fetch named atlases into TEMPLATEFLOW_HOME, or the tutorial's data.",
    )
    parser.add_argument("names", nargs="*", metavar="ATLAS", help="such as Schaefer200, or none")
    parser.add_argument(
        "--tutorial", type=absolute_path, metavar="DIR", help="put the tutorial's data here"
    )
    parser.add_argument("--url", default=ABIDE, help="a mirror of ABIDE, for --tutorial")
    given = parser.parse_args(argv)
    with reporting(0):
        try:
            if given.tutorial:
                print("Fetching six sites of ABIDE, about 70 MB.", flush=True)
                count = fetch_tutorial(given.tutorial, given.url.rstrip("/"))
                print(f"{given.tutorial} has the series of {count} people.")
            # A container's build may refuse an empty value, so it can give "none".
            for name in (name for name in given.names if name.lower() != "none"):
                for template in TEMPLATES:
                    print(named_atlas(name, template).image)
        except Exception as error:
            return exit_code_of(error)
    return 0
