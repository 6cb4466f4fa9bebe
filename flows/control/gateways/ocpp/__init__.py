"""The OCPP 1.6 gateway: flexbid as the central system that chargers connect to. See docs/ocpp.md.

    server (admits a charger) → link (its messages) → outlet (sessions and meter values) → the controller
                                  ↑
                       profiles ← gateway ← the controller's setpoints

Everything runs on one event loop, in a thread that `gateway` owns.
"""
