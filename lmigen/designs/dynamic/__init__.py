"""Dynamic output feedback."""
