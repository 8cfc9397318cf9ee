"""Running a law against its plant, or on a log."""
