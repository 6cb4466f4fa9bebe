"""A live day between the steps' edges, which `flexbid dispatch`, the controller and the state estimator share.

`day` loads what real-time control needs of a day, `tracker` follows the devices from second to second, `setpoints`
asks the day's policy for the rest of the step, and `replay` brings a tracker up to date from the lake. `turns`
schedules chargers that cannot all run at once, and `level_checks` finds measured levels that cannot be true.
"""
