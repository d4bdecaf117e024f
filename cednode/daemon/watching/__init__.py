"""What a node measures, records and shows of itself."""
