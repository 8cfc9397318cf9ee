"""Pure maths: monomials, rate polytopes, terms and weight tables. Gives one frozen record."""
