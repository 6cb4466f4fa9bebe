"""Looking after the lake: `flexbid verify` and `flexbid erase`."""
