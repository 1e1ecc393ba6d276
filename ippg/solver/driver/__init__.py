"""The outer loop, the choice of a method, and restarts."""
