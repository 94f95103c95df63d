"""Measurements of p2pagent and its peers. README.md gives the commands and the method."""
