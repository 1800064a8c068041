"""What a multi-state model shows: its curves, its figures and its parts of the page."""
