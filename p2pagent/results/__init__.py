"""What an agent ends with, in memory and on disk."""
