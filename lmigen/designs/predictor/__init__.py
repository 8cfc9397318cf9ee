"""The output predictor for measurements after random gaps."""
