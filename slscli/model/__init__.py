"""Robots, dynamics, scenes and state components, with their derivatives."""
