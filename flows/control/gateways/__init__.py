"""Gateways connect the controller to meters and devices. `protocol` defines them, and `mqtt` is the built-in one."""
