"""The filter for an LPV plant with inexactly measured parameters."""
