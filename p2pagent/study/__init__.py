"""A study: analyses that run in order on the same links, while each table stays at its site."""
