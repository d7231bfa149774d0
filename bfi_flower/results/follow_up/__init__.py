"""What a follow-up study found, and the tables, predictions and drafts that follow from it."""
