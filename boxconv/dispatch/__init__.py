"""One call's way down: arguments, autograd and operators."""
