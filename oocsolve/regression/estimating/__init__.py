"""From blocks of rows to coefficients and their standard errors."""
