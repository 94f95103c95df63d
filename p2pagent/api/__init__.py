"""What the top-level package exports, and the logic behind `predict` and `average`."""
