"""Readers of what earlier releases stored, where today's code no longer writes it."""
