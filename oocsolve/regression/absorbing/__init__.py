"""Fixed effects with too many levels to be columns of the regression."""
