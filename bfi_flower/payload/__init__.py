"""How a released number is declared, and the counts by which the rules judge it."""
