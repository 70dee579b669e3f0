"""The data types of a study: the settings to try, what each run cost, and the projected cost on other storage."""
