"""Opens what earlier releases stored, with one module for each earlier format of the lake."""
