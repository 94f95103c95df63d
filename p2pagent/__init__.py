"""Train one model across machines that share no data and have no server."""
