"""Secure aggregation: a study in which only masked sums over all sites travel."""
