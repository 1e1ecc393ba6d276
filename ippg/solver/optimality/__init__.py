"""The verdict at a point, and the diagnosis of a failure."""
