"""Expand a `sequence` into plain viapoints: check its steps, find postures, and write terms."""
