"""How well a fit describes and predicts its data."""
