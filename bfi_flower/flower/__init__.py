"""Flower as the carrier: strategy, ClientApp, in-process grid, site worker and runner."""
