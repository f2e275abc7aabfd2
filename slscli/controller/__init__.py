"""The solved controller, its runs, and its file."""
