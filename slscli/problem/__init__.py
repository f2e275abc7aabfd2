"""What is asked for: terms, limits and memory registers. It knows no solver."""
