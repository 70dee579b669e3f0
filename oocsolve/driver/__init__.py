"""The driver, which does the stopping, verification, history, callbacks and checkpoints for every method."""
