"""Delivery: in each step a policy prices the devices' energy, and a merit order takes the offers that pay.

`step` defines a policy and executes one step, `merit_order` clears the offers, and `simulator` runs a whole day.
The policies are in `rules` (baselines and fixed schedules) and `correction` (the optimizing strategies).
"""
