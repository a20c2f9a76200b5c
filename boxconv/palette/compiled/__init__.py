"""The backend of `torch.compile`: it records a graph once, and then replays that."""
