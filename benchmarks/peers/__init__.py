"""Programs that run in a peer's own environment. They import only that peer and numpy."""
