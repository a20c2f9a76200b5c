"""One call's way down: `routes`, then `arguments` and `quantizing`, then `ops`."""
