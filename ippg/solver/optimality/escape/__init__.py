"""Ways down from a point that no model leads away from. Start reading at `escapes.py`."""
