"""`flexbid control`: steers the devices over MQTT, and keeps what it hears."""
