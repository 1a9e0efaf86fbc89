"""The search for the built-in losses, which are made of ridges."""
