"""The methods: a main loop each, and what only that method needs."""
