"""How energy is bought and paid for: auctions and tariffs, the terms of a day, orders, and the trades that result."""
