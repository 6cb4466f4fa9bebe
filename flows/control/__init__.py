"""`flexbid control`: real-time control of the devices, and the record of what they report.

    gateways → inbox → controller (telemetry, sessions, state tracker, setpoints) → gateways
                            ↓
                  records and checkpoint → background jobs → lake

`service` runs this loop on a clock. Only the gateways know a transport.
"""
