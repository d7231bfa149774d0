"""Keys, the envelope, masks, disclosure rules and the ledger."""
