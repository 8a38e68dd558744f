"""Learning from readings: the source's voltage, meters that disagree, and automatic forecasts.

A *refresh* is one job for one feeder. Its steps are `due` in the scheduler, `gathering` in a
worker, `app.jobs.learning` in that worker's solver process, and `recording` in the worker again.
"""
