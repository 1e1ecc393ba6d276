"""The option `check_derivatives`: what the user gave, against differences."""
