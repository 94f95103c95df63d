"""The real driver: ZeroMQ, byte meter, checkpoints and launcher."""
