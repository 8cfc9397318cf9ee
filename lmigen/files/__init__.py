"""Reading what users saved, and writing without losing any of it."""
