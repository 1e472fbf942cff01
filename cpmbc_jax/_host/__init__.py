"""What users call: validation, fits, selection and their results."""
