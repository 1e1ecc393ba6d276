"""Finite differences whose probes stay within the bounds and the strict constraints."""
