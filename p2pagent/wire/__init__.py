"""Frames, integer coding and reliable channels."""
