"""Pictures of plans and runs: a Meshcat page, and plots."""
