"""Forecasts of hot-water draws and charging sessions, made by replaying the devices' own past days."""
