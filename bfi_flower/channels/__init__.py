"""How numbers travel from the sites to the coordinator, and who may see them on the way."""
