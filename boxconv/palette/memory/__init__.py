"""A memory by position: each step's last result stays in place, with a list of what changed."""
