"""The agent as a pure state machine."""
