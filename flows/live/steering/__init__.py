"""From a day's plan and the latest measurements to setpoints. `dispatch` and `control` both steer by this."""
