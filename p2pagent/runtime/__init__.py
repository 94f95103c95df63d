"""Agents on real sockets and in real processes."""
