"""Times, events and spans."""
