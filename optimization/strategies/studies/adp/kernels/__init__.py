"""The compiled loops of `adp`, in a folder of their own so that only a change to them recompiles them."""
