"""What users call: fitting, selecting, classifying, tuning and simulating."""
