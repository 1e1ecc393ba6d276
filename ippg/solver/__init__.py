"""The outer loop and the two methods that it drives."""
