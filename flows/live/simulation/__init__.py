"""`flexbid simulate`: a live day with simulated homes, through a real broker, on a fast clock."""
