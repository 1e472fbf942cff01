"""From what users pass to checked rows in working units, and what is odd about them."""
