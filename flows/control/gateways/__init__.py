"""Gateways connect the controller to meters and devices. `protocol` defines them; `mqtt` and `ocpp` are built in."""
