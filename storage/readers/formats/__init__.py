"""File formats. Each module turns the bytes of one format into a sheet, and `detection` chooses among them."""
