"""Sample paths of single homes: their own past days, adjusted to the weather of the delivery day."""
