"""The control loop, runs on the model, and the record that a run leaves."""
