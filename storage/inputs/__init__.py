"""The stored rows of the inputs, with every revision and the time at which each became known."""
