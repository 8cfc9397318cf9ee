"""What solving gives: the design, result.json, and the value of an expression at a point."""
