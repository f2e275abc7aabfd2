"""Run a controller on a Franka arm, or rehearse it in physics."""
