"""Objectives to copy from when you write your own. docs/own-loss.md explains them."""
