"""The level of each test and the coverage of each interval, by simulation."""
