"""The model behind other packages' interfaces."""
