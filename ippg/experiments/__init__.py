"""The numerical section of the paper. Run `python -m ippg.experiments --help`."""
