"""Task files and robot profiles: from bytes to checked models, with file and line in errors."""
