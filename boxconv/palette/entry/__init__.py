"""Where torch meets the palette: the model's methods, the pass, the tensor and its gradients."""
