"""What a call decides for its user: bounds, rounding, the rounds of a selection, and warnings."""
