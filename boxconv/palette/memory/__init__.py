"""What a model keeps between calls: ids and tables that last, so that only new windows are computed."""
