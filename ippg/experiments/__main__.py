"""The entry point of `python -m ippg.experiments`."""

import sys

from ippg.experiments.command import main

if __name__ == "__main__":
    sys.exit(main())
