"""A result for people: terminal table, CSV, figures and the HTML report."""
