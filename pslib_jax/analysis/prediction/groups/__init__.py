"""Random effects in predictions and scores."""
