"""The reader of each kind of input, which turns a sheet into the columns that the lake stores."""
