"""The problem as the methods see it: counted evaluations and their derivatives."""
