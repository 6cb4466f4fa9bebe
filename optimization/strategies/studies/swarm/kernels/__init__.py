"""The compiled loops, in a folder of their own so that only a change to them compiles them anew."""
