"""Delivery: in each step a policy prices the devices' energy, and a merit order takes the offers that pay.

`step` defines a policy and executes one step, `merit_order` clears the offers, and `simulator` runs a whole day.
`device_rules` adapts the offers to what the hardware demands, and `resting` keeps a battery off when that is cheaper.
The policies are in `rules` (baselines and fixed schedules) and `correction` (the optimizing strategies).
"""
