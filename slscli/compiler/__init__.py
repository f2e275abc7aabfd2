"""From a checked task file to a Problem: names become indices, and times become steps."""
