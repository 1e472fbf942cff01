"""What calls return: fitted models, their densities, summaries and saved format."""
