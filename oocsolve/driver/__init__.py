"""Stopping, verification, history, callbacks and checkpoints: once, for every method."""
