"""The optional distribution network: its power flow, its generators and shiftable loads, and keeping its limits."""
