"""Summaries and pages about a run."""
