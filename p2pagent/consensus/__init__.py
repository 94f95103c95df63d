"""ADMM on links, and quantizers."""
