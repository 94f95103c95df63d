"""The simulated driver: a virtual clock and faulty links."""
