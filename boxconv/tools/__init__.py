"""What takes a whole model, and what prints and times for it."""
