"""A proved bound on how far a law's arithmetic moves its outputs. docs/roundoff.md gives the method."""
