"""The verdict on a point at which a method has stopped. Start reading at `verdict.py`."""
