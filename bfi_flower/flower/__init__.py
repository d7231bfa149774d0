"""Carries a study over Flower: the strategy, the ClientApp, the nodes and an in-process Grid."""
