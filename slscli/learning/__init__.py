"""From recordings to the text of a task."""
