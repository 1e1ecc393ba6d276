"""Finite differences whose probes stay within the bounds and the rows that are kept."""
