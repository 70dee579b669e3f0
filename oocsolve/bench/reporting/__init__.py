"""Present the findings of a study as terminal text, CSV or an HTML page with plots."""
