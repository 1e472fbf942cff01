"""From what users pass to checked rows in working units, and the checks of the data."""
