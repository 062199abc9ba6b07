"""``python -m bids_dhlmm`` is the ``bids-dhlmm`` command."""

from bids_dhlmm.app.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
