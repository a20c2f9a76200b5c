"""What a model keeps between calls: ids and tables that last, so only new windows are computed."""
