"""`flexbid simulate`: a live day with simulated homes, through a real MQTT broker, on a fast clock."""
