"""Objectives and local steps."""
