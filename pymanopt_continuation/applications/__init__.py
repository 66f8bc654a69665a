"""The Karcher mean and low-rank matrix completion."""
