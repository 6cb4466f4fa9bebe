"""Turns the time columns of a sheet into intervals in UTC.

Times are float arrays of seconds since 1970, with NaN where there is none. A *clock* time is what the wall clock
showed, counted as if it were UTC. An *instant* is in UTC. A *series* is the rows of one home, device or register.
A row's *label* says whether its only time is the start or the end of its interval.
"""
